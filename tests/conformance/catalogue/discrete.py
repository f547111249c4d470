"""Words about the life cycle in discrete time."""

from dataclasses import replace
from functools import partial

from conformance.catalogue.word import Word

word = partial(Word, "discrete")

LITTERS = {
    "poisson": '"poisson"',
    "bernoulli": '"bernoulli"',
    "exact": '"exact"',
    "dispersion": "{ dispersion = 0.8 }",
}
# States on arrival, in a range from 0 to 2.
ARRIVALS = {
    "normal": "normal(0.6, 0.3)",
    "lognormal": "lognormal(-0.7, 0.4)",
    "uniform": "uniform(0.25, 1)",
    "choice": "choice([0.25, 0.75], [0.3, 0.7])",
    "gamma": "gamma(mean=0.6, sd=0.25)",
    "beta": "beta(a=4, b=3)",
    "exponential": "exponential(mean=0.5)",
    "student_t": "student_t(0.6, 0.2, 4)",
    "skew_normal": "skew_normal(0.3, 0.4, 3)",
    "shifted and scaled": "0.25 + 0.75 * beta(a=2, b=3)",
    "truncated": "truncated(normal(0.5, 0.4), 0.25, 1.25)",
}
SIZES = """
define.seen_size = "total(young, z)"
define.seen_square = "total(young, z^2)"
"""


def sized(name, grows="normal(0.5 + 0.7 * z, 0.3)", born="normal(0.6, 0.3)", also="", more=""):
    """Young whose survival and maturing depend on their size."""
    young = f"""
        state.z = [0, 2]
        becomes.young = {{ rate = "(0.55 - 0.15 * z) * exp(-stress)", z = "{grows}" }}
        becomes.adult = "0.1 + 0.25 * z"
        {also}
        """
    return word(name, young=young, newborn=f'z = "{born}"', more=SIZES + more)


def evicting(eviction, grows="normal(0.2 + z, 0.6)", label=""):
    name = f"{label}eviction, {eviction}"
    return sized(name, grows, born="normal(0.4, 0.4)", also=f'eviction = "{eviction}"')


AGED = """
    ages = [0, 2]
    becomes.young = "(0.7 - 0.1 * age) * exp(-stress)"
    becomes.adult = "0.1 + 0.15 * age"
    """
TIMED = 'duration = 2\nbecomes.young = "0.8 * exp(-stress)"\n'
AGES = 'define.seen_age = "total(young, age)"\n'
OWN_DENSITY = "pdf(exp(-(new.z - 0.5 - 0.8 * z)^2 / 0.5))"

STAGES = [
    word("plain stages"),
    word("step", more="step = 0.5"),
    word("duration", young=TIMED + 'next = "adult"', more=AGES),
    word("duration of one step", young='duration = 1\nbecomes.young = 0.6\nnext = "adult"'),
    word(
        "duration without next",
        adult='duration = 3\nbecomes.adult = 0.7\nproduces.young = "births"',
    ),
    word("next shares", young=TIMED + "next.adult = 0.7"),
    word("next back to the same stage", young=TIMED + "next = { adult = 0.7, young = 0.2 }"),
    word(
        "age and progress",
        young="""
        duration = 3
        becomes.young = "(0.9 - 0.1 * age) * exp(-stress)"
        becomes.adult = "0.3 * progress"
        next = "adult"
        """,
    ),
    word("ages", young=AGED, more=AGES),
    word("open_ended", young=AGED + "open_ended = true", more=AGES),
    word("age on arrival", young=AGED, newborn="age = 1", more=AGES),
    word(
        "ages carried between stages",
        young=AGED,
        adult="""
        ages = [1, 4]
        becomes.adult = 0.7
        produces.young = "births * age / 2"
        """,
    ),
    word(
        "clones",
        adult='becomes.adult = 0.4\nproduces.young = "0.7 * births"\nclones.adult = "0.1 * births"',
    ),
    word("contributes", adult='contributes = { adult = 0.4, young = "births" }'),
    word(
        "fatal event",
        adult="""
        becomes.adult = 0.4
        events.spawn = { rate = 0.5, produces.young = "2 * births" }
        """,
    ),
    word(
        "event that is survived",
        adult="""
        becomes.adult = 0.1
        events.spawn = { rate = 0.5, produces.young = "2 * births", becomes.adult = 0.7 }
        events.bud = { rate = 0.2, clones.adult = "0.2 * births", becomes.young = 1 }
        """,
    ),
    word(
        "event in a timed stage",
        young="""
        duration = 2
        becomes.young = "0.4 * exp(-stress)"
        events.bud = { rate = 0.4, clones.young = "0.2 * births", becomes.young = 0.9 }
        next = "adult"
        """,
    ),
    *(
        word(
            f"litter, {name}",
            adult=f"""
            becomes.adult = 0.7
            produces.young = {{ rate = "0.45 * births", litter = {litter} }}
            """,
        )
        for name, litter in LITTERS.items()
    ),
    *(
        word(
            f"event with a litter, {name}",
            adult=f"""
            becomes.adult = 0.2
            events.spawn.rate = 0.7
            events.spawn.becomes.adult = 0.8
            events.spawn.produces.young = {{ rate = "0.48 * births", litter = {litter} }}
            """,
        )
        for name, litter in LITTERS.items()
    ),
]

KERNELS = [
    *(sized(f"arrival in a distribution, {name}", born=law) for name, law in ARRIVALS.items()),
    sized("arrival at one state", born="0.5"),
    sized(
        "arrival that depends on the population",
        born="normal(0.4 + 0.4 / (1 + total(adult) / area), 0.3)",
    ),
    sized("deterministic growth", grows="0.5 + 0.5 * z"),
    sized("spread that depends on size", grows="gamma(mean=0.5 + 0.5 * z, sd=0.2 + 0.05 * z)"),
    sized("growth by an increment", grows="0.8 * z + gamma(shape=2, scale=0.15)"),
    sized("pdf", grows=OWN_DENSITY),
    evicting("nearest"),
    evicting("truncate"),
    evicting("lose"),
    evicting("lose", OWN_DENSITY, label="pdf with "),
    word(
        "threshold in a trait",
        young="""
        state.z = [0, 2]
        becomes.young = { rate = "0.6 * exp(-stress) if z < 1 else 0", z = "normal(0.5 + z, 0.3)" }
        becomes.adult = "0.8 if z >= 1 else 0"
        """,
        newborn='z = "normal(0.8, 0.3)"',
        more=SIZES,
    ),
    word(
        "carried trait",
        young="""
        state.z = [0, 2]
        becomes.young = "0.3 * exp(-stress)"
        becomes.adult = "0.2 + 0.2 * z"
        """,
        adult="""
        state.z = [0, 2]
        becomes.adult = 0.4
        produces.young = { rate = "births * (0.5 + 0.5 * z)", z = "normal(0.4 + 0.5 * z, 0.3)" }
        initial = { count = "2 * area", z = "normal(1, 0.3)" }
        """,
        more='define.seen_size = "total(adult, z)"',
    ),
    *(
        replace(
            sized(f"litter into a kernel, {name}"),
            adult=f"""
            becomes.adult = 0.7
            produces.young = {{ rate = "0.45 * births", litter = {litter} }}
            """,
        )
        for name, litter in LITTERS.items()
    ),
    sized("ages and a trait", also="ages = [0, 2]", more=AGES),
    sized("duration and a trait", also='duration = 2\nnext = "adult"'),
    word(
        "two traits",
        young="""
        state = { z = [0, 2], w = [0, 2] }
        becomes.young.rate = "(0.5 - 0.1 * w) * exp(-stress)"
        becomes.young.z = "normal(0.4 + 0.5 * z + 0.2 * w, 0.4)"
        becomes.young.w = "normal(0.5 + 0.5 * w, 0.4)"
        becomes.adult = "0.1 + 0.2 * z"
        """,
        newborn='z = "normal(0.7, 0.4)"\nw = "normal(1.1, 0.4)"',
        more='define.seen_product = "total(young, z * w)"',
    ),
    word(
        "total with self",
        young="""
        state.z = [0, 2]
        becomes.young = { rate = "0.4 * shade", z = "normal(0.5 + 0.7 * z, 0.3)" }
        becomes.adult = "(0.1 + 0.25 * z) * shade"
        """,
        newborn='z = "normal(0.6, 0.3)"',
        more='define.shade = "exp(-stress - 0.1 * total(young, logistic(z - self.z)) / area)"',
    ),
    word(
        "density by age",
        young="""
        duration = 2
        becomes.young = "0.8 * exp(-stress - 0.05 * density(young) / area)"
        next = "adult"
        """,
    ),
]


def founded(name, initial):
    return sized(f"founders {name}", also=f"initial = {initial}")


FOUNDERS = [
    word("founders with a fraction", more='stages.adult.initial = "1.5 * area"'),
    word(
        "founders of two ages",
        young=AGED + 'initial = [{ count = "area", age = 1 }, { count = "2 * area", age = 2 }]',
        more=AGES,
    ),
    word(
        "founders part way through a duration",
        young=TIMED + 'next = "adult"\ninitial = { count = "2 * area", age = 1 }',
    ),
    word("founders as a density over age", young=AGED + 'initial.density = "area * (2 - age)"'),
    founded("as a density over a trait", '{ density = "area * z" }'),
    founded("at one state", '{ count = "3 * area", z = 1.25 }'),
    *(
        founded(f"in a distribution, {name}", f'{{ count = "3 * area", z = "{law}" }}')
        for name, law in ARRIVALS.items()
    ),
    sized(
        "immigration into a kernel", also='immigration = { rate = "area", z = "normal(1, 0.3)" }'
    ),
    word("immigration at an age", young=AGED + 'immigration = { rate = "area", age = 1 }'),
]

WORDS = [*STAGES, *KERNELS, *FOUNDERS]
