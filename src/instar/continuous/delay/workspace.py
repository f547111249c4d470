"""The records that the compiled solver works on.

Compiled code cannot hold Python objects, so each class here only declares the fields of a NumPy
record, and `table` makes an array of such records.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from enum import IntEnum
from typing import Annotated, Any, NamedTuple, Protocol, TypeVar, get_type_hints

import numpy as np

from instar.arrays import Floats, Ints, Mask
from instar.continuous.delay.compartments import Compartment, Delay, Layout
from instar.continuous.delay.polynomials import NODES
from instar.evaluation.calling import Rates

Row = TypeVar("Row", covariant=True)
AtNodes = Annotated[Floats, (NODES,)]
"""A value for each node of a step."""
Powers = Annotated[Floats, (NODES,)]
"""The coefficients of a polynomial over a step."""


class Table(Protocol[Row]):
    """A NumPy array of records, as an editor should see it."""

    def __getitem__(self, index: int | tuple[int, int]) -> Row: ...
    def __iter__(self) -> Iterator[Row]: ...
    def __len__(self) -> int: ...


@functools.cache
def _dtype(kind: type) -> np.dtype[Any]:
    fields: list[Any] = []
    for name, hint in get_type_hints(kind, include_extras=True).items():
        if hasattr(hint, "__metadata__"):
            fields.append((name, float, *hint.__metadata__))
        else:
            fields.append((name, hint if hint in (float, bool) else np.intp))
    return np.dtype((np.record, np.dtype(fields, align=True)))


def table(kind: type[Row], shape: int | tuple[int, int], **columns: Any) -> Table[Row]:
    """Records with the fields of this class, which are 0 unless given."""
    records = np.zeros(shape, _dtype(kind))  # type: ignore[arg-type]
    for name, column in columns.items():
        records[name] = column
    return records


def record(kind: type[Row], **fields: Any) -> Row:
    """One record. Changes that compiled code makes to it can be read in Python."""
    return table(kind, 1, **fields)[0]


def _viewed_as(kind: type[Row], rows: Floats) -> Table[Row]:
    """The same memory, with successive rows named by the fields of this class."""
    return rows.reshape(-1).view(_dtype(kind))  # type: ignore[arg-type]


TIME_ROW = 0
"""The rates read the time, and then a `UnitState` for each unit."""
MARGIN_ROW = 0
"""They write the margin by which they are valid, the `UnitRates` of each unit, and each `Guard`."""


class UnitState:
    count: AtNodes
    exit: AtNodes
    """The flow of those who finish the stage."""
    exit_size: AtNodes


class UnitRates:
    """A rate's size is that of the terms that went into it, which sets its rounding error."""

    inflow: AtNodes
    loss: AtNodes
    speed: AtNodes
    inflow_size: AtNodes
    loss_size: AtNodes
    speed_size: AtNodes


class Guard:
    """Its value falls below 0 when a condition in the rates switches."""

    value: AtNodes
    value_size: AtNodes


class Quantity(IntEnum):
    """What an unknown is. A compartment has a count, and a queue has one each of the others."""

    COUNT = 0
    HAZARD = 1
    """The integral of the per-capita loss, since the start of the step."""
    CLOCK = 2
    """The integral of the speed of development, since the start of the step."""
    INFLOW = 3


class Unknown:
    """One of the polynomials that a step solves for."""

    quantity: Quantity
    unit: int
    owner: int
    """Its compartment or queue."""
    values: AtNodes
    slopes: AtNodes
    change: AtNodes
    """What the present iteration adds to the values."""
    floor: float
    """The size below which it is not yet held to a relative accuracy, having started from 0."""


class Queue(Delay):
    """A delay during a run. Individuals join at the back, and leave at the front."""

    index: int
    is_counted: bool
    """Whether the unit's count is needed during a step, and not only for output."""
    hazard: int
    clock: int
    inflow: int
    """The places of these three among the unknowns."""
    feeds_back: bool
    """Whether the step that is being tried reads its own inflow to this queue."""
    is_read: bool
    """Whether the exits from the last iteration still hold."""
    exits: AtNodes
    exit_size: float
    """That of the terms behind the exits, which sets their rounding error."""
    made_good: float
    """The flow that was added to the exits at every node, so that they pass on all who leave."""
    finished: AtNodes
    """With development: those who have left during the step, times their survival as if inside."""
    finished_segment: int
    finished_share: float
    """When those who leave at the end of the step entered."""
    peak_inflow: float
    peak_exit: float
    """The largest of late. Flows that are lost in the rounding of these are not followed."""
    front_segment: int
    front_share: float
    """Those who leave now entered in this segment of the history, at this share of it."""
    next_break: int
    """No segment between the front and this one starts with a break."""
    last_break: float
    """The clock's reading at the latest break."""
    pivot: int
    recent: float
    """Those alive who entered since the segment `pivot` began."""
    released: float
    """Those who are about to enter all at once."""


class Scratch:
    powers: Powers
    matrix: Annotated[Floats, (NODES, NODES)]


class System(NamedTuple):
    """The equations, and their values at the nodes of the step that is being tried."""

    compiled_rates: Rates
    compiled_modes: Rates
    modes: Floats
    """Each condition in the rates, held as true or false until a guard says otherwise."""
    inputs: Floats
    outputs: Floats
    """What the compiled rates read and write. The next three are views of them."""
    states: Table[UnitState]
    rates: Table[UnitRates]
    guards: Table[Guard]
    is_signed: Mask
    """By unit: whether it may be negative."""
    compartments: Table[Compartment]
    queues: Table[Queue]
    unknowns: Table[Unknown]
    """The counts come first, so that a compartment and its count have the same index."""
    orders_gained: Ints
    """As `smoothing.py` gives them."""
    scratch: Scratch


class Run:
    """What is asked of a run, and how far it has come."""

    until: float
    tolerance: float
    longest: float
    """No step may be longer."""
    next_action: float
    """The time of the next instant with actions, or infinity."""
    has_acted: bool
    """Whether actions have changed the state since the solver handed back."""
    has_begun: bool
    shows_flows: bool
    """Whether an output reads the flow out of a stage, and not only the numbers that result."""
    time: float
    width: float
    """Of the step that is being tried."""
    next_width: float
    solved_width: float
    """Of a step from this same time whose solution the unknowns still hold, or 0."""
    was_rejected: bool
    """Whether a step from this same time had too large an error."""
    last_width: float
    last_error: float
    """Of the last good step. The width is 0 if there has been none since the last break."""
    steps: int
    evaluations: int
    """Of the rates, at all the nodes of a step."""
    written: int
    """The number of output times that are done."""
    is_stiff: bool
    """Whether steps use Newton's method with the full Jacobian."""
    failures: float
    """Iterations that did not converge. Each good step makes them count for less."""
    stalls: float
    """Steps of almost no width, less the other steps since."""
    quick_switches: int
    """Switches in a row that came at the very start of a step."""
    slight_switches: int
    """Switches in a row of one condition, with the state within the tolerance of its threshold."""
    unit_at_fault: int
    guard_at_fault: int
    node_at_fault: int
    """Where to look for the cause, if the run fails."""


class Output(NamedTuple):
    times: Floats
    counts: Floats
    exits: Floats
    """Both by unit and time. The exits have no rows if they are not wanted."""


FLOOR = 1e-24
"""As a share of the largest initial value, or of 1 if that is less. A quantity that rises from 0 as
a high power of time has no relative accuracy at first, however short the step."""


def rate_arrays(units: int, guards: int) -> dict[str, Any]:
    """The fields of a `System` that the compiled rates read and write."""
    state_rows = units * len(UnitState.__annotations__)
    rate_rows = units * len(UnitRates.__annotations__)
    guard_rows = guards * len(Guard.__annotations__)
    inputs = np.zeros((1 + state_rows, NODES))
    outputs = np.zeros((1 + rate_rows + guard_rows, NODES))
    return {
        "inputs": inputs,
        "outputs": outputs,
        "states": _viewed_as(UnitState, inputs[1:]),
        "rates": _viewed_as(UnitRates, outputs[1 : 1 + rate_rows]),
        "guards": _viewed_as(Guard, outputs[1 + rate_rows :]),
    }


def compartment_table(layout: Layout) -> Table[Compartment]:
    """The record has the fields of the dataclass, in the same order."""
    rows = [tuple(vars(compartment).values()) for compartment in layout.compartments]
    return np.array(rows, _dtype(Compartment))


def queue_table(layout: Layout, is_counted: Mask) -> Table[Queue]:
    count = len(layout.delays)
    queues = table(Queue, count)
    for index, delay in enumerate(layout.delays):
        queue: Any = queues[index]
        for name, value in vars(delay).items():
            queue[name] = value
        queue["index"] = index
        queue["is_counted"] = is_counted[delay.unit]
        queue["hazard"] = len(layout.compartments) + index
        queue["clock"] = len(layout.compartments) + count + index
        queue["inflow"] = len(layout.compartments) + 2 * count + index
    return queues


def unknown_table(layout: Layout) -> Table[Unknown]:
    """In the order that `queue_table` refers to."""
    initial = [compartment.initial for compartment in layout.compartments]
    largest = max([0, *map(abs, initial), *(founders.number for founders in layout.founders)])
    floor = FLOOR * min(largest or 1.0, 1.0)

    rows = [(Quantity.COUNT, own.unit, i, own.initial) for i, own in enumerate(layout.compartments)]
    for quantity in (Quantity.HAZARD, Quantity.CLOCK, Quantity.INFLOW):
        rows += [(quantity, own.unit, i, 0.0) for i, own in enumerate(layout.delays)]
    unknowns = np.zeros(len(rows), _dtype(Unknown))
    quantities, units, owners, starts = zip(*rows, strict=True)
    unknowns["quantity"] = [quantity.value for quantity in quantities]
    unknowns["unit"] = units
    unknowns["owner"] = owners
    unknowns["values"][:, 0] = starts
    unknowns["floor"] = [0.0 if start else floor for start in starts]
    return unknowns
