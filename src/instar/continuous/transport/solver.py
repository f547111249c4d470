"""Everything that the compiled solver reads and writes. It allocates nothing itself."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

from instar.arrays import Floats
from instar.continuous.points.field import Field, record_type
from instar.continuous.transport.cohorts import Train
from instar.continuous.transport.grid import Grid
from instar.continuous.transport.plan import WholeRows
from instar.continuous.transport.thinning import Extents


class Method(IntEnum):
    EBT = 0
    GRID = 1
    LESLIE = 2
    """Cohorts with Euler's steps."""


class Copy(IntEnum):
    """The arrays, each shaped like the state, that a step works with."""

    START = 0
    TRIAL = 1
    SLOPE = 2
    """The slopes last worked out."""
    FIRST_SLOPE = 3
    SLOPE_SUM = 4


class Stop(IntEnum):
    """Why the solver has handed back."""

    REACHED = 0
    PAUSED = 1
    FULL = 2
    NO_STEP = 3
    """No step is short enough."""
    BAD_RATE = 4
    BAD_PULSE = 5


STATUS = record_type(
    time=float,
    width=float,  # of the next step
    closing=float,  # when the open cohorts are next due to close
    closings=int,  # so far
    fastest=float,  # the greatest rate at which a cell empties
    work=float,  # in evaluations at a point
    steps=int,
    brief_steps=int,  # those that ended at a switch, in a row of very short ones
    written=int,  # outputs
    recorded=int,  # columns of `past`
    traced=int,  # rows of `trace`
    culprit=int,  # the series with the largest error, or the stage that a bad pulse left
    has_bad_rate=bool,
    next_action=float,  # when the solver is to stop for actions, with its open cohorts closed
    has_acted=bool,  # whether actions have changed the state since it handed back
)


class Settings(NamedTuple):
    method: int
    interval: float
    """The longest step, and the time for which a cohort stays open."""
    tolerance: float
    """For the relative error of a step."""
    instant: float
    """The step that takes a cohort of no width, or the clock, across a jump."""
    uses_endings: bool
    sums_between_steps: bool
    """Whether the sums are needed at the end of a step, as well as at the start of the next."""
    corrects_leavers: bool
    """Whether the gap between those who left in a step and their expected flow is made good."""
    closes_evenly: bool
    """Whether a closing cohort is spread over the states that its members have reached. Euler's
    step would leave them all at the gate, as a point."""
    rows: WholeRows


class Course(NamedTuple):
    status: Any
    values: Floats
    """By `Copy`, stage, row, and cohort or cell."""
    variables: Floats
    """By `Copy` and variable."""
    peaks: Floats
    """The largest size that each variable has had."""
    expected: Floats
    """The largest size of each stage and variable in a coarser run; infinite if it is unknown."""
    extents: Extents
    guards: Floats
    switches: Floats
    """The cohorts' guards and the population's switches, at the start of the step."""
    delays: Floats
    past_times: Floats
    past: Floats
    """By lag and past time: the value of what it follows."""
    times: Floats
    results: Floats
    """By series and output time."""
    trace: Floats
    """By step: the time, and then each series. Steps are skipped so that the rows last the run."""


class Solver(NamedTuple):
    field: Field
    train: Train
    """On a grid only its `counts` are used, for the numbers of cells."""
    grid: Grid
    course: Course
    settings: Settings
