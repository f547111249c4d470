"""Finite volumes: conservative, positive, and of third order where the density is smooth.

The flux, speed times density, is carried to the faces by the third-order upwind formula; unlike the
density, it is continuous where the speed jumps. It is limited only as far as positivity needs. A
limiter that also forbade overshoot would bias every total at first order wherever the density
jumps.
"""

from __future__ import annotations

from typing import NamedTuple

from instar.arrays import Floats, Ints
from instar.continuous.points import field_plan as plan
from instar.continuous.points.field import EXIT, LOSS, SPEED, SPREAD, Field, run_code, take_sums
from instar.evaluation.calling import inner

ORIGIN, RATE_ROW, TARGET, BEGIN, STOP, KIND = range(6)
FROM_EACH, POOLED, MOVING = range(3)


class Grid(NamedTuple):
    shapes: Ints
    """By stage: the cells along each trait."""
    edges: Floats
    volumes: Floats
    ways: Ints
    """By entry: its ORIGIN set or -1, RATE_ROW, TARGET stage, its part of `links`, and its KIND."""
    links: Ints
    """Target cell and origin cell."""
    weights: Floats
    arrivals: Floats
    """By stage and cell: who arrives by birth, transition or immigration."""
    flux: Floats
    first_row: int
    """Of the whole population's rates, where those of the entries begin."""


@inner
def _face(behind: float, here: float, ahead: float) -> float:
    return min(max((5 * here + 2 * ahead - behind) / 6, 0.0), 2 * here)


@inner
def _advect(
    grid: Grid, field: Field, stage: int, axis: int, first: int, slopes: Floats, sign: int
) -> None:
    """Move one line of cells in one direction."""
    count, stride = grid.shapes[stage, axis], grid.shapes[stage, 1] if axis == 0 else 1
    edges, flux, numbers, speeds = (
        grid.edges[stage, axis],
        grid.flux,
        field.points[stage, plan.WEIGHT],
        field.out[SPEED + axis],
    )
    start, stride, moving = (
        (first, stride, False) if sign > 0 else (first + (count - 1) * stride, -stride, False)
    )
    for k in range(count):
        cell, place = start + k * stride, k if sign > 0 else count - 1 - k
        flux[k + 1] = (
            sign * speeds[cell] * numbers[cell] / (edges[place + 1] - edges[place])
            if sign * speeds[cell] > 0
            else 0.0
        )
        moving |= flux[k + 1] > 0
    if not moving:
        return
    flux[0], flux[count + 1] = (
        2 * grid.arrivals[stage, start] - flux[1],
        max(2 * flux[count] - flux[count - 1], 0.0),
    )
    entering = 0.0
    for k in range(count):
        leaving = _face(flux[k], flux[k + 1], flux[k + 2])
        slopes[start + k * stride] += entering - leaving
        entering = leaving
    last, ends = start + (count - 1) * stride, stage + len(grid.shapes)
    stalls = not sign * field.out[EXIT + axis, last] > 0
    slopes[last] += entering if stalls else 0.0
    field.points[ends, plan.WEIGHT, last] += 0.0 if stalls else entering


@inner
def _diffuse(grid: Grid, field: Field, stage: int, axis: int, first: int, slopes: Floats) -> None:
    count, stride = grid.shapes[stage, axis], grid.shapes[stage, 1] if axis == 0 else 1
    edges, numbers, spread = (
        grid.edges[stage, axis],
        field.points[stage, plan.WEIGHT],
        field.out[SPREAD + axis],
    )
    here = spread[first] * numbers[first] / (edges[1] - edges[0]) if numbers[first] > 0 else 0.0
    for k in range(count - 1):
        cell = first + (k + 1) * stride
        ahead = (
            spread[cell] * numbers[cell] / (edges[k + 2] - edges[k + 1])
            if numbers[cell] > 0
            else 0.0
        )
        if here != ahead:
            moved = 2 * (here - ahead) / (edges[k + 2] - edges[k])
            slopes[cell - stride] -= moved
            slopes[cell] += moved
        here = ahead


@inner
def _nearest(grid: Grid, stage: int, axis: int, value: float) -> tuple[int, float]:
    """The cell whose centre is below the value, and the share for the cell above."""
    edges, cell = grid.edges[stage, axis], 0
    if grid.shapes[stage, axis] == 1:
        return 0, 0.0
    while cell < grid.shapes[stage, axis] - 2 and edges[cell + 1] + edges[cell + 2] < 2 * value:
        cell += 1
    return cell, min(
        max((2 * value - edges[cell] - edges[cell + 1]) / (edges[cell + 2] - edges[cell]), 0.0), 1.0
    )


@inner
def send(grid: Grid, field: Field, origin: int, slopes: Floats) -> None:
    """After the rates of the set `origin`, or with -1 for immigration: deliver its entries."""
    numbers = field.points[max(origin, 0), plan.WEIGHT]
    for k in range(len(grid.ways)):
        way = grid.ways[k]
        if way[ORIGIN] != origin:
            continue
        rates, into, row = field.out[way[RATE_ROW]], slopes[way[TARGET], 1], grid.first_row + 3 * k
        total = field.whole[row, 0]
        for i in range(field.used[origin] if origin >= 0 else 0):
            rates[i] = rates[i] * numbers[i] if numbers[i] > 0 else 0.0
            total += rates[i]
        for link in range(way[BEGIN], way[STOP]):
            into[grid.links[link, 0]] += grid.weights[link] * (
                rates[grid.links[link, 1]] if way[KIND] == FROM_EACH else total
            )
        if way[KIND] == MOVING:
            (i, up), (j, right) = (
                _nearest(grid, way[TARGET], 0, field.whole[row + 1, 0]),
                _nearest(grid, way[TARGET], 1, field.whole[row + 2, 0]),
            )
            for a in range(1 + (up > 0)):
                for b in range(1 + (right > 0)):
                    into[(i + a) * grid.shapes[way[TARGET], 1] + j + b] += (
                        total * (up if a else 1 - up) * (right if b else 1 - right)
                    )


@inner
def grid_sums(field: Field, grid: Grid, values: Floats, slopes: Floats) -> int:
    for stage in range(len(grid.shapes)):
        points = field.points[stage]
        for i in range(field.used[stage]):
            points[plan.WEIGHT, i] = max(values[stage, 0, i], 0.0)
            points[plan.DENSITY, i] = points[plan.WEIGHT, i] / grid.volumes[stage, i]
            slopes[stage, 0, i] = slopes[stage, 1, i] = 0.0
    return take_sums(field)


@inner
def grid_slopes(field: Field, grid: Grid, stage: int, slopes: Floats) -> float:
    """After the stage's rates. Gives the greatest rate at which an occupied cell empties."""
    (rows, columns), out, own = grid.shapes[stage], field.out, slopes[stage, 0]
    numbers, ends, fastest = field.points[stage, plan.WEIGHT], stage + len(grid.shapes), 0.0
    for i in range(rows):
        for j in range(columns):
            cell = i * columns + j
            field.points[ends, plan.WEIGHT, cell] = 0.0
            if numbers[cell] > 0:
                own[cell] -= out[LOSS, cell] * numbers[cell]
                first, second = (
                    1 / (grid.edges[stage, 0, i + 1] - grid.edges[stage, 0, i]),
                    1 / (grid.edges[stage, 1, j + 1] - grid.edges[stage, 1, j]),
                )
                emptying = first * (abs(out[SPEED, cell]) + first * out[SPREAD, cell]) + second * (
                    abs(out[SPEED + 1, cell]) + second * out[SPREAD + 1, cell]
                )
                fastest = max(fastest, out[LOSS, cell] + 2 * emptying)
    send(grid, field, stage, slopes)
    for axis in range(2):
        for line in range((columns if axis == 0 else rows) if grid.shapes[stage, axis] > 1 else 0):
            first_cell = line if axis == 0 else line * columns
            _advect(grid, field, stage, axis, first_cell, own, 1)
            _advect(grid, field, stage, axis, first_cell, own, -1)
            _diffuse(grid, field, stage, axis, first_cell, own)
    if field.calls.rates[ends, plan.COUNT]:
        run_code(field, field.calls.rates[ends])
        send(grid, field, ends, slopes)
    return fastest


@inner
def add_arrivals(field: Field, grid: Grid, slopes: Floats) -> None:
    send(grid, field, -1, slopes)
    for stage in range(len(grid.shapes)):
        for i in range(field.used[stage]):
            grid.arrivals[stage, i] = slopes[stage, 1, i]
            slopes[stage, 0, i] += slopes[stage, 1, i]
