"""What the compiled simulation reads and writes.

A model's expressions are compiled in groups, called codes. A code fills one row of its output for
each expression, and a field whose name ends in `_row` says which. Codes read each individual's own
values from the columns of `members`, and everything else from a `_slot` of `shared`.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from instar.arrays import Floats, Ints

Records = NDArray[Any]

NONE = -1
"""In place of a row, a stage or another index that does not apply."""
LEAST_TRAITS = 2
"""Individuals have room for the traits of any stage, and always for those of a density."""
DURATION = -1
"""An arrival draws its traits, and then its duration."""

NOW, TRIAL = range(2)
"""Rates are held for the present, and for the end of the step that is being tried."""
MARGIN_ROW = 0
"""The first of a stage's rates. It is negative, or not a number, if any of them is impossible."""

DUE = -1
"""The last column of an individual: the value of the first trait at which it leaves. Before it are
its traits; a copy of them during a trial; and the totals and densities that depend on who asks."""

TIME_SLOT, ENDED_SLOT, DIFFUSION_STEP_SLOT, ASKER_SLOT = range(4)
"""The first slots of `shared`. `self` has one for each trait. Then come the uniform numbers that
decide an arrival's choice(), for each trait and for the duration."""


class Holding(IntEnum):
    """How much is kept of a stage's individuals."""

    COUNT = 0
    """They are all alike."""
    QUEUE = 1
    """They differ only in when they leave: a binary heap of those readings of the stage's clock."""
    MEMBERS = 2
    """Each has its own traits and rates."""


class Family(IntEnum):
    """Distributions, by their names in the model language. A plain value is a POINT."""

    POINT = 0
    NORMAL = 1
    LOGNORMAL = 2
    GAMMA = 3
    BETA = 4
    EXPONENTIAL = 5
    UNIFORM = 6
    STUDENT_T = 7
    SKEW_NORMAL = 8


class Summing(IntEnum):
    TOTAL = 0
    FOR_EACH_ASKER = 1
    """A total that uses `self`."""
    DENSITY = 2


class Status(IntEnum):
    RUNNING = 0
    """From the kernel: it has paused, so that Ctrl-C is heard, and is to be called again."""
    DONE = 1
    TOO_MANY = 2
    QUEUES_FULL = 3
    MEMBERS_FULL = 4
    PAST_FULL = 5
    BAD_RATE = 6
    BAD_ARRIVAL = 7
    STALLED = 8
    TOO_SLOW = 9
    """Set by the caller, at a pause."""
    BAD_ACTION = 10


def _record(whole: str, real: str = "") -> np.dtype[Any]:
    fields: list[tuple[str, Any]] = [(name, np.intp) for name in whole.split()]
    return np.dtype(fields + [(name, float) for name in real.split()])


def table(kind: np.dtype[Any], entries: list[dict[str, Any]]) -> Records:
    """Fields that an entry does not give are 0."""
    found = np.zeros(len(entries), kind)
    for record, entry in zip(found, entries, strict=True):
        for name, value in entry.items():
            record[name] = value
    return found


CODE = _record("address first_constant")

STAGE = _record(
    "holding traits rates_code outcomes_code first_fate end_fate ending roughness_row "
    "first_knot end_knot count_slot entered_slot died_slot count",
    "clock hazard",
)
"""Its fates from `first_fate` up to `end_fate` come at rates, which add up to `hazard`. Its knots
are its part of the table of `durations`.

After the real stages comes the outside, a stage of one member. Its fates are immigration, its
`ending` brings the founders, and its rates include those of the variables and of the lags."""

TRAIT = _record(
    "speed_row diffusion_row low_exit_row high_exit_row cells",
    "low high stride cell_width scale",
)
"""The exit rows have the growth at each end of the range; a clock has none. `stride` is the
furthest that a step may move it, and `scale` is the largest value so far, against which errors are
judged. The cells are those of density()."""

FATE = _record("rate_row parent_goes_on first_outcome end_outcome")

OUTCOME = _record("target draw is_entry chooses amount_row dispersion_row progress_row")
"""A litter that is shared among levels has no target. The outcomes after it each draw a PART."""

EFFECT = _record(
    "word action when_row value_row target first_pooled end_pooled joins_last", "least most"
)
"""Its `target` is the stage of a removal, the outcome of a release, or a variable. Its rows are in
the code for outcomes: that of the stage for a removal, and otherwise that of the outside."""

DUE_ACTION = _record("action", "time")

LAW = _record("family_row first_row second_row third_row offset_row factor_row least_row most_row")
"""With the arguments of its family's first form, and its shift, scale and bounds."""

SUM = _record("summing stage asker code slot first_trait second_trait only_reported")
"""One that has an `asker` goes into that stage's column `slot`. A density is read at these two of
the asker's traits."""

VARIABLE = _record("slot change_row", "value saved scale")
"""The jumps of the variables, in order, are the first rows of every code for outcomes."""

LAG = _record("slot replayed_slot source_row is_stepwise cursor end", "delay scale")
"""Its past is a ring of points, from the last that was passed, the `cursor`, up to `end`."""

POINT = _record("", "time value")
"""A lag will have this value at this time. Two points at one time make a jump."""

KNOT = _record("", "age hazard")
"""The cumulative hazard of a drawn duration."""

FOUNDER = _record("stage", "first second due")

STATE = _record(
    "status has_begun written next_break next_due stalled at_fault",
    "time step least_step hazard hazard_left diffusion_step scale bad_value",
)
"""`hazard_left` must be used up before the next event. `scale` is the number of individuals for
which each stands, once the run is a sample. `at_fault` is the stage, outcome or effect of a bad
status."""


class Plan(NamedTuple):
    """What stays the same throughout a run."""

    codes: Records
    constants: Floats
    fates: Records
    outcomes: Records
    laws: Records
    """By outcome, and by trait or DURATION."""
    sums: Records
    """In order of dependence."""
    durations: Records
    times: Floats
    breaks: Floats
    """Times at which steps must stop. The last is infinite."""
    effects: Records
    """In the order in which they are applied."""
    pools: Ints
    """The stages of each quota or ceiling."""
    schedule: Records
    """The actions in order of time. The last time is infinite."""
    last_release: float
    series_code: int
    conditions_code: int
    is_steady: bool
    """Whether no rate changes between events."""
    has_jumps: bool
    has_diffusion: bool


class Population(NamedTuple):
    state: Records
    """Just one."""
    stages: Records
    traits: Records
    """By stage and trait."""
    variables: Records
    lags: Records
    past: Records
    """By lag."""
    queues: Floats
    members: Floats
    """By stage, column and individual."""
    rates: Floats
    """By NOW or TRIAL, stage, row and individual."""
    shared: Floats
    parent: Floats
    """The columns of the individual to whom something is happening."""
    newcomer: Floats
    """The traits that have been drawn for the individual who is arriving."""
    results: Floats
    """The output of a code that is run for that parent alone."""
    weights: Floats
    """The output of a sum's code."""
    cells: Floats
    """The histogram of a density."""
    spells: Records
    """By condition."""
    changes: Ints
    """By output time and condition: the spells that have begun, less those that have ended."""
