"""Words about what surrounds the life cycle. Each is tried in both kinds of time."""

from pathlib import Path

from conformance.catalogue.discrete import ARRIVALS
from conformance.catalogue.word import Word

RECORD = f"file = '{Path(__file__).with_name('weather.csv')}', column = 'rain'"
INPUTS = {
    **{f"from a distribution, {name}": f'"{law}"' for name, law in ARRIVALS.items()},
    "with autocorrelation": '{ distribution = "gamma(mean=0.6, sd=0.4)", autocorrelation = 0.8 }',
    "Markov chain": "{ values = [0.1, 1.5], transitions = [[0.8, 0.3], [0.2, 0.7]] }",
    "sequence": f"{{ {RECORD}, rows = [2, 8], order = 'sequence' }}",
    "cycle": f"{{ {RECORD}, rows = [2, 3], order = 'cycle' }}",
    "resample": f"{{ {RECORD}, order = 'resample' }}",
    "interpolated": f"{{ {RECORD}, time = 'day' }}",
    "held in the file": "{ values = [1.5, 0.2, 0.9], order = 'cycle' }",
}
RAIN = """
define.boost = "0.5 + logistic(3 * rain - 2)"
define.seen_rain = "rain"
"""
SHARED = {
    "immigration": 'stages.adult.immigration = "0.5 * area"',
    "immigration that stops": 'stages.adult.immigration = "2 * area if t < 1 else 0"',
    "t": 'define.boost = "1 + exp(-t / 2) * sin(2 * t)"',
    "condition on t": 'define.stress = "0.8 if t >= 1 and t < 2 else 0"',
    "array parameter": 'parameters.p = [0.5, 1.25]\ndefine.boost = "p[1] - p[0] * (t < 1)"',
    "interp": 'define.boost = "interp(t, [0, 2], [0.5, 1])"',
    "functions": """define.boost = '''(
        clip(tanh(1 + t), 0, 0.9) * max(erf(1), min(t, 1), 0.2)
        + log1p(expm1(0.1)) * (7 // 2) * (7 % 4) / 9 + sqrt(abs(-0.01)) * (not floor(0.5)))'''""",
    "a stage's number": 'define.stress = "0.1 * young / area"',
    "total": 'define.stress = "total(adult, 0.1) / area"',
    "lag of a stage": 'define.boost = "1.5 / (1 + 0.2 * lag(adult, 1) / area)"',
    "lag of a definition": """
        define.load = "(young + adult) / area"
        define.stress = "0.05 * lag(load, 2)"
        """,
    "entries in a rate": """
        define.stress = "0.1 * entries(young) / area"
        define.seen_entries = "entries(young)"
        """,
    "deaths in a rate": """
        define.boost = "1.2 / (1 + 0.2 * deaths(young) / area)"
        define.seen_deaths = "deaths(young)"
        """,
    "lag of entries": """
        define.recruits = "entries(young)"
        define.stress = "0.1 * lag(recruits, 1) / area"
        """,
    "lag of deaths": """
        define.losses = "deaths(young)"
        define.boost = "1.2 / (1 + 0.2 * lag(losses, 1) / area)"
        """,
    "flows that are only watched": """
        define.seen_entries = "entries(adult)"
        define.seen_deaths = "deaths(adult)"
        """,
    **{f"input {name}": f"inputs.rain = {entry}\n{RAIN}" for name, entry in INPUTS.items()},
    "inputs with correlation": """
        inputs.rain = { distribution = "lognormal(-0.7, 0.5)", correlation.heat = -0.7 }
        inputs.heat = "uniform(0, 0.6)"
        define.stress = "heat"
        define.seen_both = "rain * heat"
        """
    + RAIN,
    "lag of an input": """
        inputs.rain = "uniform(0, 1)"
        define.boost = "0.5 + lag(rain, 1)"
        define.seen_change = "rain - lag(rain, 1)"
        """,
}
FOOD = 'define.boost = "food"\nvariables.food.initial = 1.2\n'
HEAT = """
variables.heat.initial = 0
define.boost = "0.5 + 0.5 * lag(heat, 1)"
define.stress = "0.2 * lag(heat, 1)"
"""

WORDS = [
    *(
        Word(time, name, more=more)
        for time in ("discrete", "continuous")
        for name, more in SHARED.items()
    ),
    Word(
        "discrete",
        "variable",
        more=FOOD + 'variables.food.update = "0.6 + 0.5 * food * exp(-0.1 * adult / area)"',
    ),
    Word(
        "continuous",
        "variable",
        more=FOOD + 'variables.food.change = "1.2 - food - 0.1 * food * adult / area"',
    ),
    Word("discrete", "lag of a variable", more=HEAT + 'variables.heat.update = "(1 + heat) / 2"'),
    Word("continuous", "lag of a variable", more=HEAT + 'variables.heat.change = "2 * (1 - heat)"'),
    Word(
        "continuous",
        "input with every",
        more='inputs.rain = { distribution = "uniform(0, 1.5)", every = 0.5 }' + RAIN,
    ),
]
