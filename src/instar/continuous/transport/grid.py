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

from instar.arrays import Floats, Ints
from instar.continuous.points.field import (
    TRAITS,
    Field,
    Records,
    Row,
    record_type,
    run_code,
    take_sums,
)
from instar.continuous.transport.plan import Rate
from instar.evaluation.calling import inner

OUTSIDE = -1
"""The origin of immigrants."""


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
    routes: Records
    links: Records
    flux: Floats
    """Room for one line of cells, and one more beyond each end."""


@inner
def _face(behind: float, here: float, ahead: float) -> float:
    return min(max((5 * here + 2 * ahead - behind) / 6, 0.0), 2 * here)


@inner
def _advect(
    field: Field, grid: Grid, stage: int, axis: int, first: int, sign: int, slopes: Floats
) -> None:
    """Move those in the line of cells from `first` whose growth has this sign."""
    count = grid.shapes[stage, axis]
    edges = grid.edges[stage, axis]
    numbers = field.points[stage, Row.WEIGHT]
    speeds = field.out[Rate.SPEED + axis]
    flux = grid.flux
    stride = grid.shapes[stage, 1] if axis == 0 else 1
    start = first if sign > 0 else first + (count - 1) * stride
    stride *= sign
    is_moving = False
    for k in range(count):
        cell = start + k * stride
        place = k if sign > 0 else count - 1 - k
        speed = sign * speeds[cell]
        flux[k + 1] = (
            speed * numbers[cell] / (edges[place + 1] - edges[place]) if speed > 0 else 0.0
        )
        is_moving |= flux[k + 1] > 0
    if not is_moving:
        return
    # Beyond the ends the flux is extrapolated; at the start, through the flow of arrivals.
    flux[0] = 2 * grid.arrivals[stage, start] - flux[1]
    flux[count + 1] = max(2 * flux[count] - flux[count - 1], 0.0)
    entering = 0.0
    for k in range(count):
        leaving = _face(flux[k], flux[k + 1], flux[k + 2])
        slopes[start + k * stride] += entering - leaving
        entering = leaving
    last = start + (count - 1) * stride
    if sign * field.out[Rate.EXIT + axis, last] > 0:
        field.points[len(grid.shapes) + stage, Row.WEIGHT, last] += entering
    else:  # growth stalls before the end of the range, so nobody leaves
        slopes[last] += entering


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
        points = field.points[stage]
        for i in range(field.used[stage]):
            points[Row.WEIGHT, i] = max(values[stage, Cell.NUMBER, i], 0.0)
            points[Row.DENSITY, i] = points[Row.WEIGHT, i] / grid.volumes[stage, i]
            slopes[stage, Cell.NUMBER, i] = 0.0
            slopes[stage, Cell.ARRIVALS, i] = 0.0
    return take_sums(field)


@inner
def _lose(field: Field, grid: Grid, stage: int, slopes: Floats) -> float:
    """Take off the losses. Gives the greatest rate at which an occupied cell empties."""
    rates = field.out
    numbers = field.points[stage, Row.WEIGHT]
    edges = grid.edges[stage]
    rows, columns = grid.shapes[stage]
    fastest = 0.0
    for i in range(rows):
        for j in range(columns):
            cell = i * columns + j
            if numbers[cell] > 0:
                slopes[cell] -= rates[Rate.LOSS, cell] * numbers[cell]
                moving = 0.0
                for axis, place in enumerate((i, j)):
                    per_width = 1 / (edges[axis, place + 1] - edges[axis, place])
                    spreading = per_width * rates[Rate.SPREAD + axis, cell]
                    moving += per_width * (abs(rates[Rate.SPEED + axis, cell]) + spreading)
                # A face passes up to twice the cell's flux, and diffusion goes both ways.
                fastest = max(fastest, rates[Rate.LOSS, cell] + 2 * moving)
    return fastest


@inner
def grid_slopes(field: Field, grid: Grid, stage: int, slopes: Floats) -> float:
    """After the stage's rates. Gives the greatest rate at which an occupied cell empties."""
    own = slopes[stage, Cell.NUMBER]
    leavers = len(grid.shapes) + stage
    for cell in range(field.used[stage]):
        field.points[leavers, Row.WEIGHT, cell] = 0.0
    fastest = _lose(field, grid, stage, own)
    _send(field, grid, stage, slopes)
    rows, columns = grid.shapes[stage]
    for axis in range(TRAITS):
        if grid.shapes[stage, axis] == 1:
            continue
        for line in range(columns if axis == 0 else rows):
            first = line if axis == 0 else line * columns
            for sign in (1, -1):
                _advect(field, grid, stage, axis, first, sign, own)
            _diffuse(field, grid, stage, axis, first, own)
    if field.calls.rates[leavers].outputs:
        run_code(field, field.calls.rates[leavers])
        _send(field, grid, leavers, slopes)
    return fastest


@inner
def add_arrivals(field: Field, grid: Grid, slopes: Floats) -> None:
    """After the slopes of every stage."""
    _send(field, grid, OUTSIDE, slopes)
    for stage in range(len(grid.shapes)):
        for i in range(field.used[stage]):
            grid.arrivals[stage, i] = slopes[stage, Cell.ARRIVALS, i]
            slopes[stage, Cell.NUMBER, i] += slopes[stage, Cell.ARRIVALS, i]
