"""Words about the life cycle in continuous time."""

from dataclasses import replace
from functools import partial

from conformance.catalogue.discrete import ARRIVALS, LITTERS, SIZES
from conformance.catalogue.word import Word

word = partial(Word, "continuous")

DURATIONS = {
    "fixed": "1",
    "choice": "choice([0.5, 1.25], [0.4, 0.6])",
    "gamma of whole shape": "gamma(shape=3, rate=3)",
    "gamma of other shape": "gamma(shape=2.5, scale=0.4)",
    "exponential": "exponential(mean=0.8)",
    "lognormal": "lognormal(-0.1, 0.35)",
    "uniform": "uniform(0.5, 1.25)",
    "shifted": "0.5 + gamma(shape=3, rate=6)",
    "beta": "beta(a=4, b=3)",
}


def timed(name, clock='duration = "1"', mortality="0.3", onward='next = "adult"', also="", more=""):
    young = f'{clock}\nmortality = "{mortality} + stress"\n{onward}\n{also}'
    return word(name, young=young, more=more)


def sized(name, growth="1.8 - 0.3 * z", born="0.5", mortality="0.5 - 0.2 * z", also=""):
    """Young who grow through a range of sizes, and then mature."""
    young = f"""
        state.z = [0, 2]
        growth.z = "{growth}"
        mortality = "{mortality} + stress"
        next = "adult"
        {also}
        """
    return word(name, young=young, newborn=f'z = "{born}"', more=SIZES)


def born_in(name, law):
    """The smallest young mature at 1.35. Where many are that small, the series have a corner
    there, near which the reference converges too slowly to be extrapolated."""
    times = (0, 1, 2) if name == "exponential" else ()
    return replace(sized(f"arrival in a distribution, {name}", born=law), times=times)


def spawning(name, litter='"poisson"', size="births", rate=1, also=""):
    adult = f"""
        mortality = 0.2
        events.spawn.rate = {rate}
        events.spawn.produces.young = {{ rate = "{size}", litter = {litter} }}
        {also}
        """
    return word(name, adult=adult)


DEVELOPING = 'development = "1.25"'
COUNTED_FLOWS = """
    variables.entered = { initial = 0, change = "entries(young) / area - entered" }
    variables.died = { initial = 0, change = "deaths(young) / area - died" }
    """

STAGES = [
    word("plain stages"),
    *(timed(f"duration {name}", f'duration = "{law}"') for name, law in DURATIONS.items()),
    word(
        "duration without next", adult='duration = 1.5\nmortality = 0.3\nproduces.young = "births"'
    ),
    timed("development", DEVELOPING),
    timed("development that varies in time", 'development = "1.25 + 0.5 * exp(-t)"'),
    timed("development slowed by crowding", 'development = "1 + 0.5 / (1 + total(young) / area)"'),
    timed("next shares", onward="next.adult = 0.8"),
    timed("next back to the same stage", onward="next = { adult = 0.7, young = 0.2 }"),
    timed(
        "flows at the end of a stage",
        onward="next = { adult = 0.5, young = 0.3 }",
        more=COUNTED_FLOWS,
    ),
    timed("leaving a timed stage early", also="becomes.adult = 0.5"),
    timed("age in a fixed duration", mortality="0.6 * age"),
    timed("age in a gamma duration", 'duration = "gamma(mean=1, sd=0.5)"', mortality="0.5 * age"),
    timed("age in a choice of durations", f'duration = "{DURATIONS["choice"]}"', "0.6 * age"),
    timed("age in development", DEVELOPING, mortality="0.6 * age"),
    timed("progress in a fixed duration", "duration = 0.75", mortality="0.8 * progress^2"),
    timed("progress in development", DEVELOPING, mortality="0.8 * progress^2"),
    timed("density by age", mortality="0.2 + 0.1 * density(young) / area"),
    word(
        "clones",
        adult='mortality = 0.8\nproduces.young = "0.7 * births"\nclones.adult = "0.1 * births"',
    ),
    spawning("event that is survived", also="events.spawn.becomes.adult = 0.6"),
    spawning("event that changes the stage", also="events.spawn.becomes.young = 0.5"),
    timed("event in a timed stage", also='events.bud = { rate = 0.4, clones.young = "births" }'),
    *(
        spawning(f"event with a litter, {name}", litter, size="1.25 * births")
        for name, litter in LITTERS.items()
        if name != "bernoulli"
    ),
    spawning(
        "event with a litter, bernoulli",
        LITTERS["bernoulli"],
        size="0.4 * births",
        rate=1.5,
        also="events.spawn.becomes.adult = 0.9",
    ),
]

TRAITS = [
    *(
        word(
            name,
            young=f"""
            state.a = [0, {oldest}]
            growth.a = 1
            mortality = "0.3 + stress"
            becomes.adult = "3 * a"
            """,
            newborn="a = 0",
        )
        for name, oldest in [("age as a trait", "2"), ("age without a limit", "inf")]
    ),
    sized("growth"),
    sized("shrinking", growth="-1.2 - 0.3 * z", born="1.5"),
    sized("growth that varies in time", growth="1.4 + 0.4 * exp(-t)"),
    sized("growth slowed by crowding", growth="1.3 + 0.5 / (1 + total(young, z) / area)"),
    sized("growth that stops", growth="1.5 - z", also='becomes.adult = "z"'),
    sized("threshold in a trait", mortality="(0.8 if z < 1 else 0.1)"),
    sized("diffusion with growth", growth="1.4", also="diffusion.z = 0.2"),
    sized("diffusion alone", growth="0", also='diffusion.z = 0.25\nbecomes.adult = "2 * z"'),
    sized(
        "diffusion that depends on size",
        growth="0",
        also='diffusion.z = "0.1 + 0.1 * z"\nbecomes.adult = "2 * z"',
    ),
    *(born_in(name, law) for name, law in ARRIVALS.items()),
    sized("arrival that depends on the population", born="0.25 + 0.4 / (1 + total(adult) / area)"),
    sized("total with self", mortality="0.2 * total(young, logistic(3 * (z - self.z))) / area"),
    sized("density by size", born="0", growth="1.9", mortality="0.2 * density(young) / area"),
    sized("duration and a trait", growth="0.5", also="duration = 1"),
    sized(
        "choice of duration and choice of trait",
        growth="0",
        born="choice([0.25, 1.75], [1, 1])",
        mortality="0.2",
        also='duration = "choice([0.25, 1.5], [1, 1])"',
    ),
    sized(
        "gamma duration and a trait", growth="1.5 - z", also='duration = "gamma(shape=4, rate=5)"'
    ),
    sized(
        "fission",
        also='events.split = { rate = "0.3 * z", clones.young = { rate = "births", z = "z / 2" } }',
    ),
    word(
        "carried trait",
        young="""
        state.z = [0, 2]
        growth.z = "1.5 - z"
        mortality = "0.3 + stress"
        becomes.adult = 1
        """,
        adult="""
        state.z = [0, 2]
        growth.z = "0.2 * (1 - z)"
        mortality = 0.8
        produces.young = "births * (0.5 + 0.5 * z)"
        initial = { count = "2 * area", z = "normal(1, 0.25)" }
        """,
        newborn='z = "normal(0.75, 0.25)"',
        more='define.seen_size = "total(adult, z)"',
    ),
    word(
        "two traits",
        young="""
        state = { z = [0, 2], w = [0, 2] }
        growth = { z = "1.1 + 0.2 * w", w = "0.2" }
        mortality = "0.5 * w + stress"
        next = "adult"
        """,
        newborn="z = 0.75\nw = 0.5",
        more='define.seen_product = "total(young, z * w)"',
    ),
]


def founded(name, initial):
    return sized(
        f"founders {name}", growth="1.5 - z", also=f'becomes.adult = "z"\ninitial = {initial}'
    )


def started(name, initial, clock="duration = 1"):
    return timed(f"founders {name}", clock, also=f"initial = {initial}")


FOUNDERS = [
    word("founders with a fraction", more='stages.adult.initial = "1.5 * area"'),
    started("at the start of a duration", '"2 * area"'),
    started("at an age", '{ count = "2 * area", age = 0.5 }'),
    started("at a progress", '{ count = "2 * area", progress = 0.25 }', "duration = 2"),
    started("spread over progress", '{ count = "2 * area", progress = "uniform(0, 1)" }'),
    started("as a density over age", '{ density = "area * (1 + 2 * age)" }'),
    started(
        "part way through development", '{ count = "2 * area", progress = 0.5 }', "development = 2"
    ),
    started(
        "at an age in a gamma duration",
        '{ count = "2 * area", age = 0.5 }',
        'duration = "gamma(shape=3, rate=3)"',
    ),
    started(
        "at an age in a choice of durations",
        '{ count = "2 * area", age = 0.75 }',
        f'duration = "{DURATIONS["choice"]}"',
    ),
    founded("at two states", '[{ count = "area", z = 0.25 }, { count = "2 * area", z = 1 }]'),
    founded("as a density over a trait", '{ density = "area * z" }'),
    *(
        founded(f"in a distribution, {name}", f'{{ count = "3 * area", z = "{law}" }}')
        for name, law in ARRIVALS.items()
    ),
    timed("immigration into a timed stage", also='immigration = "area"'),
    sized("immigration at a state", also='immigration = { rate = "area", z = 1 }'),
]

WORDS = [*STAGES, *TRAITS, *FOUNDERS]
