"""The pairs that have no answer. Any other refusal fails the suite, and so does a stale entry."""

from typing import NamedTuple

# Patterns in a model's JSON.
CONTRIBUTES = '"contributes"'
IMMIGRATION = r'"immigration": (?!"[^"]* if t <)'
FLOWS_IN_A_RATE = r'"(stress|boost)": "[^"]*(entries|deaths)\('
TRAITS = '"state"'
SIZES = r'"state": \{"z"'
ENDLESS_AGE = "Infinity"
DEVELOPMENT = '"development"'
DIFFUSION = '"diffusion"'
RATES_WITHIN_A_STAGE = r'"mortality": "[^"]*\b(age|progress|density)\b'
DURATION_WITHOUT_PHASES = r'"duration": "(lognormal|uniform|beta|[\d.]+ \+ gamma)'
SPREAD_FOUNDERS = r'"initial": \{"density"|"progress": "uniform'
SPREAD_PROGRESS = '"progress": "uniform'
AGED_FOUNDERS_IN_A_DISTRIBUTION = r'"duration": "\w+\(.*"initial": \{[^}]*"age"'
ARRIVAL_FROM_THE_INDIVIDUAL = r'"z": "z /|"adult": \{"state"'
INPUT_IN_PERIODS = r'"inputs": (?!\{"rain": \{[^}]*"time")'

STEPS = "leap, convert, converted risk"


class Refusal(NamedTuple):
    time: str
    questions: str
    patterns: list
    named_by: str  # a pattern in the message
    reason: str  # for the manual


REFUSALS = [
    Refusal(
        "discrete",
        "generations, lives, maturity, individuals, viability",
        [CONTRIBUTES],
        "contributes|--reproduction",
        "`contributes` does not tell survival from birth, so it describes no individual.",
    ),
    Refusal(
        "discrete",
        "simulate, weather, individuals, viability, equilibrium, root, invasion, "
        "seasonal invasion, bifurcate, evolve",
        [FLOWS_IN_A_RATE],
        "entries|deaths",
        "The flows of a step follow from its rates. Use the flows of the step before, with `lag`.",
    ),
    *(
        Refusal(
            time,
            "evolve",
            [IMMIGRATION],
            "immigration",
            "A resident that is kept up by immigration does not renew itself.",
        )
        for time in ("discrete", "continuous")
    ),
    Refusal(
        "continuous",
        "delay",
        [TRAITS, RATES_WITHIN_A_STAGE, DURATION_WITHOUT_PHASES, SPREAD_FOUNDERS],
        r"has a state|reads (age|progress|density)|\.duration is|\.initial is|on arrival",
        "`delay` needs the same rates for all in a stage, founders who start together, and a "
        "duration that is fixed, `development`, `choice` or gamma, without a shift or truncation.",
    ),
    Refusal(
        "continuous",
        "delay",
        [AGED_FOUNDERS_IN_A_DISTRIBUTION],
        r"\.initial",
        "`delay` does not follow ages within a distributed duration.",
    ),
    Refusal(
        "continuous",
        "ebt, leslie",
        [DIFFUSION, ARRIVAL_FROM_THE_INDIVIDUAL],
        r"diffusion|stages\.\S+ arrives in",
        "A cohort has one state, so its members must stay alike, whoever their parents are.",
    ),
    Refusal(
        "continuous",
        "leslie",
        [SIZES, DEVELOPMENT],
        r"\.growth\.|\.development",
        "`leslie` is for ages, which grow at the rate 1.",
    ),
    Refusal(
        "continuous",
        STEPS,
        [SIZES, DEVELOPMENT, ENDLESS_AGE, SPREAD_PROGRESS],
        r"stages\.\w+\.(state\.|diffusion\.|development|initial)",
        "Steps need plain stages, durations or finite ages, and founders at given ages.",
    ),
    Refusal(
        "continuous",
        STEPS,
        [INPUT_IN_PERIODS],
        r"inputs\.",
        "In discrete time an input has a new value each step, so its `every` must be the step.",
    ),
]


def of(case, question):
    return [
        refusal
        for refusal in REFUSALS
        if refusal.time == case.time
        and question in refusal.questions.split(", ")
        and any(case.says(pattern) for pattern in refusal.patterns)
    ]
