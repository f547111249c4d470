"""Finite volumes: conservative, positive, and of third order where the density is smooth.

For the number N in cell i, with loss m, and the flux f = g n at the cells' centres:

    dN[i]/dt = F[i - 1/2] - F[i + 1/2] - m[i] N[i] + arrivals[i]
    F[i + 1/2] = (5 f[i] + 2 f[i + 1] - f[i - 1]) / 6,  kept between 0 and 2 f[i]

where i counts in the direction of growth. Diffusion adds to F the central difference -d(D n)/dz.

This is the third-order upwind formula (Hundsdorfer, Koren, van Loon and Verwer 1995), applied to
the flux because, unlike the density, that is continuous where the speed jumps. It is limited only
as far as positivity needs. Their limiter also forbids overshoot, which would bias every total at
first order wherever the density jumps.

Hundsdorfer, W., Koren, B., van Loon, M. and Verwer, J. G. (1995) A positive finite-difference
advection scheme. Journal of Computational Physics 117, 35-46.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

from instar.arrays import Floats, Ints, Mask
from instar.continuous.points.field import (
    Field,
    Records,
    Row,
    record_type,
    run_code,
    take_sums,
)
from instar.continuous.transport.plan import Rate, exit_row, speed_row
from instar.evaluation.calling import inner
from instar.limits import MESH_TRAITS

OUTSIDE = -1
"""The origin of immigrants."""
_EMPTY = 1e-250
"""A cell with fewer counts as empty. Arithmetic on subnormal numbers is many times slower."""


class Cell(IntEnum):
    """The rows of a stage's state and slopes."""

    NUMBER = 0
    ARRIVALS = 1
    """Only among the slopes: births, transitions and immigration, as they are added up."""


class Arrival(IntEnum):
    """What decides the state in which a route's individuals arrive."""

    PARENT = 0
    CONSTANTS = 1
    ENVIRONMENT = 2


ROUTE = record_type(
    origin=int, target=int, arrival=int, rate_row=int, whole_row=int, start=int, stop=int
)
"""From a set of points to a stage, along the links from `start` to `stop`. `rate_row` is among the
origin's rates. `whole_row` has the flow of immigrants, and then any state that the environment
decides."""
LINK = record_type(origin=int, target=int, share=float)
"""From one cell to another."""


class Grid(NamedTuple):
    """A stage's cells are numbered with the second trait varying fastest."""

    shapes: Ints
    """By stage and trait: the number of cells along it."""
    edges: Floats
    """By stage, trait and edge."""
    volumes: Floats
    arrivals: Floats
    """Both by stage and cell. The arrivals are those of the last slopes."""
    per_width: Floats
    """By stage, trait and cell: 1 over its width."""
    diffuses: Mask
    """By stage and trait."""
    routes: Records
    links: Records
    flux: Floats
    faces: Floats
    """Room for the flux in each cell of one stage and through the face ahead of it, with a margin
    of one row of cells on either side."""


@inner
def _face(behind: float, here: float, ahead: float) -> float:
    return min(max((5 * here + 2 * ahead - behind) / 6, 0.0), 2 * here)


@inner
def _find_flux(field: Field, grid: Grid, stage: int, axis: int, sign: int, flux: Floats) -> bool:
    """Of those whose growth has this sign. Says whether there are any."""
    numbers = field.points[stage, Row.WEIGHT]
    speeds = field.out[speed_row(axis)]
    per_width = grid.per_width[stage, axis]
    moving = 0
    for cell in range(field.used[stage]):
        flow = sign * speeds[cell] * numbers[cell] * per_width[cell]
        flux[cell] = flow if flow > 0 else 0.0
        moving += flow > 0
    return moving > 0


@inner
def _advect(field: Field, grid: Grid, stage: int, axis: int, sign: int, slopes: Floats) -> None:
    """Move those whose growth has this sign. The loops run over all cells in the order of memory,
    whichever the trait, and the two ends of each line of cells are put right in between."""
    rows, columns = grid.shapes[stage]
    cells = rows * columns
    flux = grid.flux[columns:]
    if not _find_flux(field, grid, stage, axis, sign, flux):
        return
    stride = columns if axis == 0 else 1
    ahead = sign * stride
    flux_behind = grid.flux[columns - ahead :]
    flux_ahead = grid.flux[columns + ahead :]
    leaving = grid.faces[columns:]
    for cell in range(cells):
        leaving[cell] = _face(flux_behind[cell], flux[cell], flux_ahead[cell])
    for k in range(columns):  # nobody enters from the margins
        grid.faces[k] = 0.0
        leaving[cells + k] = 0.0

    length = (grid.shapes[stage, axis] - 1) * stride
    for line in range(columns if axis == 0 else rows):
        first = line if axis == 0 else line * columns
        start = first if sign > 0 else first + length
        last = start + sign * length
        # Beyond the ends the flux is extrapolated; at the start, through the flow of arrivals.
        before = 2 * grid.arrivals[stage, start] - flux[start]
        leaving[start] = _face(before, flux[start], flux_ahead[start])
        leaving[last] = 0.0
        if sign * field.out[exit_row(axis), last] > 0:  # or else growth stalls before the end
            beyond = max(2 * flux[last] - flux_behind[last], 0.0)
            finishing = _face(flux_behind[last], flux[last], beyond)
            field.points[len(grid.shapes) + stage, Row.WEIGHT, last] += finishing
            slopes[last] -= finishing

    entering = grid.faces[columns - ahead :]
    for cell in range(cells):
        slopes[cell] += entering[cell] - leaving[cell]


@inner
def _diffuse(field: Field, grid: Grid, stage: int, axis: int, first: int, slopes: Floats) -> None:
    """Along the line of cells from `first`. Nobody diffuses out of its ends."""
    stride = grid.shapes[stage, 1] if axis == 0 else 1
    edges = grid.edges[stage, axis]
    numbers = field.points[stage, Row.WEIGHT]
    spread = field.out[Rate.SPREAD + axis]
    behind = 0.0
    for k in range(grid.shapes[stage, axis]):
        cell = first + k * stride
        here = 0.0
        if numbers[cell] > 0:
            here = spread[cell] * numbers[cell] / (edges[k + 1] - edges[k])
        if k > 0 and here != behind:
            moved = 2 * (behind - here) / (edges[k + 1] - edges[k - 1])
            slopes[cell - stride] -= moved
            slopes[cell] += moved
        behind = here


@inner
def _between(grid: Grid, stage: int, axis: int, value: float) -> tuple[int, float]:
    """The cell whose centre is below the value, and the share for the cell above."""
    count = grid.shapes[stage, axis]
    if count == 1:
        return 0, 0.0
    edges = grid.edges[stage, axis]
    cell = 0
    while cell < count - 2 and edges[cell + 1] + edges[cell + 2] < 2 * value:
        cell += 1
    share = (2 * value - edges[cell] - edges[cell + 1]) / (edges[cell + 2] - edges[cell])
    return cell, min(max(share, 0.0), 1.0)


@inner
def _arrive_at(
    grid: Grid, stage: int, first: float, second: float, flow: float, arrivals: Floats
) -> None:
    """Share a flow among the cells around a state, so as to keep its mean."""
    row, next_row = _between(grid, stage, 0, first)
    column, next_column = _between(grid, stage, 1, second)
    for down, row_share in enumerate((1 - next_row, next_row)):
        for across, column_share in enumerate((1 - next_column, next_column)):
            if row_share > 0 and column_share > 0:
                cell = (row + down) * grid.shapes[stage, 1] + column + across
                arrivals[cell] += flow * row_share * column_share


@inner
def _send(field: Field, grid: Grid, origin: int, slopes: Floats) -> None:
    """After the rates of a set of points, or for those from OUTSIDE: follow its routes."""
    for route in grid.routes:
        if route.origin != origin:
            continue
        arrivals = slopes[route.target, Cell.ARRIVALS]
        flows = field.out[route.rate_row]
        total = field.whole[route.whole_row, 0]
        if origin != OUTSIDE:
            numbers = field.points[origin, Row.WEIGHT]
            for i in range(field.used[origin]):
                flows[i] = flows[i] * numbers[i] if numbers[i] > 0 else 0.0
                total += flows[i]
        if route.arrival == Arrival.ENVIRONMENT:
            first = field.whole[route.whole_row + 1, 0]
            second = field.whole[route.whole_row + 2, 0]
            _arrive_at(grid, route.target, first, second, total, arrivals)
        by_parent = route.arrival == Arrival.PARENT
        for link in grid.links[route.start : route.stop]:
            arrivals[link.target] += link.share * (flows[link.origin] if by_parent else total)


@inner
def grid_sums(field: Field, grid: Grid, values: Floats, slopes: Floats) -> int:
    """Take the sums over the cells, and clear the slopes. Gives the work done."""
    for stage in range(len(grid.shapes)):
        count = field.used[stage]
        numbers = values[stage, Cell.NUMBER]
        weights = field.points[stage, Row.WEIGHT]
        densities = field.points[stage, Row.DENSITY]
        volumes = grid.volumes[stage]
        for i in range(count):
            weights[i] = 0.0 if numbers[i] < _EMPTY else numbers[i]
        for i in range(count):
            densities[i] = weights[i] / volumes[i]
        for row in (Cell.NUMBER, Cell.ARRIVALS):
            cleared = slopes[stage, row]
            for i in range(count):
                cleared[i] = 0.0
    return take_sums(field)


@inner
def _lose(field: Field, grid: Grid, stage: int, slopes: Floats) -> float:
    """Take off the losses. Gives the greatest rate at which an occupied cell empties."""
    count = field.used[stage]
    numbers = field.points[stage, Row.WEIGHT]
    loss = field.out[Rate.LOSS]
    emptying = grid.flux
    for cell in range(count):
        lost = loss[cell] * numbers[cell]
        slopes[cell] -= lost if numbers[cell] > 0 else 0.0
    for cell in range(count):
        emptying[cell] = loss[cell]
    for axis in range(MESH_TRAITS):
        per_width = grid.per_width[stage, axis]
        speeds = field.out[speed_row(axis)]
        spread = field.out[Rate.SPREAD + axis]
        for cell in range(count):
            # A face passes up to twice the cell's flux, and diffusion goes both ways.
            moving = abs(speeds[cell]) + per_width[cell] * spread[cell]
            emptying[cell] += 2 * per_width[cell] * moving
    fastest = 0.0
    for cell in range(count):
        if emptying[cell] > fastest and numbers[cell] > 0:
            fastest = emptying[cell]
    return fastest


@inner
def grid_slopes(field: Field, grid: Grid, stage: int, slopes: Floats) -> float:
    """After the stage's rates. Gives the greatest rate at which an occupied cell empties."""
    own = slopes[stage, Cell.NUMBER]
    leavers = len(grid.shapes) + stage
    finishing = field.points[leavers, Row.WEIGHT]
    for cell in range(field.used[stage]):
        finishing[cell] = 0.0
    fastest = _lose(field, grid, stage, own)
    _send(field, grid, stage, slopes)
    rows, columns = grid.shapes[stage]
    for axis in range(MESH_TRAITS):
        if grid.shapes[stage, axis] == 1:
            continue
        for sign in (1, -1):
            _advect(field, grid, stage, axis, sign, own)
        if grid.diffuses[stage, axis]:
            for line in range(columns if axis == 0 else rows):
                _diffuse(field, grid, stage, axis, line if axis == 0 else line * columns, own)
    if field.calls.rates[leavers].outputs:
        run_code(field, field.calls.rates[leavers])
        _send(field, grid, leavers, slopes)
    return fastest


@inner
def add_arrivals(field: Field, grid: Grid, slopes: Floats) -> None:
    """After the slopes of every stage."""
    _send(field, grid, OUTSIDE, slopes)
    for stage in range(len(grid.shapes)):
        arriving = slopes[stage, Cell.ARRIVALS]
        kept = grid.arrivals[stage]
        own = slopes[stage, Cell.NUMBER]
        for i in range(field.used[stage]):
            kept[i] = arriving[i]
        for i in range(field.used[stage]):
            own[i] += kept[i]
