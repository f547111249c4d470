"""Curves from the renewal equation: over a stage's traits, and over a cohort's age."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from instar.arrays import Floats, accumulate
from instar.continuous import meshes
from instar.continuous.renewal.ladder import Ladder
from instar.continuous.renewal.life_path import follow
from instar.continuous.renewal.network import schedule
from instar.continuous.renewal.solution import Renewal
from instar.environment import laws
from instar.evaluation.evaluate import Program
from instar.lifecycle.fates import Life
from instar.numerics.extrapolation import romberg
from instar.records import Record

_POINTS, _AGES = 200, 200


def by_state(ladder: Ladder) -> tuple[dict[str, Record], float]:
    """Each structured stage's curves, and their largest error."""
    found, worst = {}, 0.0
    for position, (name, part) in enumerate(ladder.parts.items()):
        if not part.traits:
            continue
        nodes = [
            n
            for n in ladder.rungs[-1].network.paths
            if ladder.rungs[-1].network.stage_of[n] == position
        ]
        if ladder.by_paths and not nodes:
            continue
        if ladder.by_paths:
            entered = ladder.rungs[-1].growth.right
            horizons = {
                node: _horizon(ladder.rungs[-1], node)
                for node in nodes
                if entered[node] > 0 or node == nodes[0]
            }
            curves, error = ladder.limit(
                functools.partial(_along_paths, part=part, horizons=horizons, ladder=ladder)
            )
            axes = dict(zip((trait.name for trait in part.traits), curves[2:], strict=True))
        else:
            edges = ladder.rungs[max(len(ladder.rungs) - 3, 0)].network.meshes[name][1]
            curves, error = _over_cells(ladder, name, edges)
            axes = {
                trait.name: meshes.centres(own)
                for trait, own in zip(part.traits, edges, strict=True)
            }
        found[name] = Record(
            axes,
            stable_distribution=np.maximum(curves[0], 0),
            reproductive_value=np.maximum(curves[1], 0),
        )
        worst = max(worst, float(np.nanmax(error[:2], initial=0)))
    return found, worst


def _horizon(rung: Renewal, node: int) -> float:
    """The age by which all but a millionth of the stable population on a path has been passed."""
    path = rung.network.paths[node][0]
    weights = np.exp(path.lived.log_weights - rung.r * path.lived.ages)
    if not len(weights):
        return 0.0
    share = np.cumsum(weights) / weights.sum()
    return float(path.lived.ages[min(share.searchsorted(1 - 1e-6), len(share) - 1)])


def _along_paths(rung: Renewal, part: Life, horizons: dict[int, float], ladder: Ladder) -> Floats:
    """Rows of density, value and traits. The density is per unit of the first trait; with several
    states of entry, their paths follow one another."""
    rate, pieces = rung.r, []
    for node, horizon in horizons.items():
        path, schedules = rung.network.paths[node]
        ages = np.linspace(0, horizon, _POINTS + 1)
        states, alive = path.course(ages)
        path = follow(part, states[:, 0], ladder.known, ladder.rungs.index(rung) + 1, ages)
        schedules = [
            schedule(part, e, path, ladder.known, one.row)
            for e, one in zip(part.routes, schedules, strict=True)
        ]
        local = {**ladder.known, **{t.leaf: z for t, z in zip(part.traits, states, strict=True)}}
        speed = np.abs(Program([part.traits[0].growth], local)({})[0])
        present = np.exp(alive - rate * ages)
        later = np.zeros(len(ages))
        for one in schedules:
            moments = path.ended if one.at_end else path.lived
            worth = (
                rung.entry_value[one.row]
                * one.rates
                * np.exp(moments.log_weights - rate * moments.ages)
            )
            later += _beyond(moments.ages, worth, ages)
        density = rung.growth.right[node] / rung.numbers.sum() * present / speed
        pieces.append(np.vstack([density, later / present, states]))
    return np.hstack(pieces)


def _beyond(ages: Floats, amounts: Floats, limits: Floats) -> Floats:
    """The sum of what lies at or after each limit."""
    order = np.argsort(ages)
    return np.append(np.cumsum(amounts[order][::-1])[::-1], 0)[ages[order].searchsorted(limits)]


def _over_cells(ladder: Ladder, name: str, edges: tuple[Floats, ...]) -> tuple[Floats, Floats]:
    """Means over the cells of a coarser mesh, extrapolated from the three finest."""
    shape = [len(own) - 1 for own in edges]

    def means(rung: Renewal) -> Floats:
        first, fine = rung.network.meshes[name]
        volumes = meshes.cell_volumes(fine)
        cells = slice(first, first + len(volumes))
        blocks = [
            n for size, own in zip(shape, fine, strict=True) for n in (size, (len(own) - 1) // size)
        ]
        curves = np.array(
            [rung.numbers[cells] / rung.numbers.sum() / volumes, rung.entry_value[cells]]
        )
        return curves.reshape(2, *blocks).mean(axis=tuple(range(2, len(blocks) + 1, 2)))

    return romberg([means(rung) for rung in ladder.rungs[-3:]], order=1, gain=1)


def life_table(ladder: Ladder, expectancy: float) -> tuple[Record, float]:
    """Until a ten-thousandth of the cohort is left. The error is that of survivorship, on
    average."""
    trace = _convolved if ladder.by_paths else _diffused
    horizon = 12 * expectancy
    for _ in range(6):
        if (alive := trace(ladder.rungs[0], horizon, 1)[0])[-1] < 1e-4:
            break
        horizon *= 4
    horizon = _rounded_up(horizon * min(np.sum(alive >= 1e-4) + 1, _AGES) / _AGES)
    if ladder.by_paths:
        coarse, (alive, born) = (trace(ladder.rungs[-1], horizon, fine) for fine in (16, 32))
        error: Any = np.abs(alive - coarse[0])
    else:
        (alive, born), (error, _) = ladder.limit(lambda rung: trace(rung, horizon, 1))
    alive, born = np.clip(alive, 0, 1), np.maximum(born, 0)
    kept = alive > 1e-9
    table = {"age": np.linspace(0, horizon, _AGES + 1), "survivorship": alive,
    "fertility": born / alive,
             "share_of_R0": born / (born.sum() or 1)}  # fmt: skip
    return Record({key: values[kept] for key, values in table.items()}), float(np.mean(error))


def _rounded_up(value: float) -> float:
    unit = 10 ** np.floor(np.log10(value))
    return float(unit * next(nice for nice in (1, 2, 4, 5, 10) if nice * unit >= value))


def _convolved(rung: Renewal, horizon: float, fine: int) -> Floats:
    """Survivors and births by age, from the times of entry into each node, by Fourier
    transforms."""
    network, count = rung.network, _AGES * fine
    step, size = horizon / count, len(network.loss)
    ages = step * np.arange(count + 1)
    damping = np.exp(-8 * np.arange(count + 2) / count)

    def binned(at: Floats, amounts: Floats) -> Floats:
        cell, upper = laws.between(np.append(ages, horizon + step), at)
        return accumulate(cell, amounts * (1 - upper), count + 2) + accumulate(
            cell + 1, amounts * upper, count + 2
        )

    def transform(values: Floats) -> Any:
        return np.fft.rfft(values[: count + 1] * damping[: count + 1], 4 * count)

    moves = np.zeros((2 * count + 1, size, size), dtype=complex)
    alive, born = np.zeros((2, size, count + 1))
    for node in range(size):
        if node in network.paths:
            path, schedules = network.paths[node]
            alive[node] = np.exp(path.course(ages)[1])
            for one in schedules:
                moments = path.ended if one.at_end else path.lived
                order = np.argsort(moments.ages)
                rates = (
                    alive[node] * np.interp(ages, moments.ages[order], one.rates[order])
                    if len(order)
                    else 0 * ages
                )
                if one.is_birth:
                    born[node] += rates
                else:
                    moves[:, one.row, node] += transform(
                        binned(moments.ages, one.rates * np.exp(moments.log_weights))
                    )
        else:
            alive[node] = np.exp(-network.loss[node] * ages)
            born[node] = alive[node] * network.births.column_sums()[node]
            middles = ages[:-1] + step / 2
            lengths = (
                -np.diff(alive[node]) / network.loss[node]
                if network.loss[node]
                else np.full(count, step)
            )
            moves[:, :, node] = np.outer(
                transform(binned(middles, lengths)), network.moves @ np.eye(size)[node]
            )
    entries = np.linalg.solve(np.eye(size) - moves, rung.life.newborn[None, :, None] + 0j)[..., 0]
    curves = [
        sum(entries[:, node] * transform(own[node]) for node in range(size))
        for own in (alive, born)
    ]
    return np.array([np.fft.irfft(curve)[: count + 1] / damping[: count + 1] for curve in curves])[
        :, ::fine
    ]


def _diffused(rung: Renewal, horizon: float, _: int) -> Floats:
    """The same for a generator, by an L-stable step of second order (two-stage SDIRK)."""
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import splu

    network, substeps = rung.network, 8
    is_cell = np.isfinite(network.loss)
    moves = csc_array(
        (network.moves.values, (network.moves.rows, network.moves.columns)),
        shape=(len(is_cell),) * 2,
    )
    generator = moves - diags_array(np.where(is_cell, network.loss, 1))
    share = 1 - np.sqrt(0.5)
    solve = splu(
        csc_array(diags_array(is_cell * 1.0) - share * horizon / (_AGES * substeps) * generator)
    ).solve
    start = rung.life.newborn
    state = (start + moves @ (start * ~is_cell)) * is_cell
    rows, births = [], network.births.column_sums()
    for _ in range(_AGES + 1):
        rows.append((state.sum(), births @ state))
        for _ in range(substeps):
            first = solve(state) * is_cell
            state = solve(state + (1 - share) / share * (first - state)) * is_cell
    return np.array(rows).T
