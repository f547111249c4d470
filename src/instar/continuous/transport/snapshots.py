"""A structured run's distributions, as densities on an even mesh."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.transport import cohorts
from instar.continuous.transport.run import Run
from instar.numerics.trajectory import StateCourse

_PATHS = 40


def state_courses(run: Run) -> dict[str, StateCourse]:
    found, times = {}, np.array([snapshot.time for snapshot in run.snapshots])
    for stage, part in enumerate(run.problem.plan.parts):
        if not part.traits:
            continue
        shots = [snapshot.stages[stage] for snapshot in run.snapshots]
        ranges = [
            meshes.finite_range(part, i, run.problem.known, run.problem.reach[stage])
            for i in range(len(part.traits))
        ]
        edges: list[Floats] = [
            np.linspace(low, max(high, low + 1e-12), 201 if len(ranges) == 1 else 65)
            for low, high in ranges
        ]
        numbers = [
            _from_cells(s[0], run.edges[stage], edges) if run.on_grid else _from_cohorts(s, edges)
            for s in shots
        ]
        density = np.maximum(numbers, 0) / np.prod([own[1] - own[0] for own in edges])
        axes = {
            trait.name: meshes.centres(own) for trait, own in zip(part.traits, edges, strict=True)
        }
        paths = (
            None
            if run.on_grid
            else _paths(shots, times, run.train.gates[stage], run.settings.interval)
        )
        found[part.name] = StateCourse(
            axes, density, None if len(times) == len(run.times) else times, paths
        )
    return found


def _overlaps(middles: Floats, reaches: Floats, edges: Floats) -> Floats:
    """By item and bin: the share of an even spread that falls there, the ends taking the rest."""
    below = np.clip(
        (edges[1:-1] - (middles - reaches)[:, None]) / (2 * reaches[:, None] + 1e-200), 0, 1
    )
    return np.diff(below, axis=1, prepend=0, append=1)


def _from_cells(numbers: Floats, cells: tuple[Floats, ...], edges: list[Floats]) -> Floats:
    shares = [
        _overlaps(meshes.centres(own), np.diff(own) / 2, bins)
        for own, bins in zip(cells, edges, strict=True)
    ]
    table = numbers.reshape([len(own) for own in shares])
    return shares[0].T @ table @ shares[1] if len(shares) == 2 else table @ shares[0]


def _from_cohorts(rows: Floats, edges: list[Floats]) -> Floats:
    shares = [
        _overlaps(rows[cohorts.MEAN + i], np.abs(rows[cohorts.REACH + i]), own)
        for i, own in enumerate(edges)
    ]
    first = shares[0].T * rows[cohorts.NUMBER]
    return first @ shares[1] if len(shares) == 2 else first.sum(axis=1)


def _paths(shots: list[Floats], times: Floats, gates: int, interval: float) -> Floats:
    """The first trait of the cohorts born at evenly spaced times, for as long as they last."""
    births = np.append(-interval, np.linspace(0, times[-1], _PATHS, endpoint=False) + interval)
    paths = np.full((len(shots), len(births)), np.nan)
    for row, shot, time in zip(paths, shots, times, strict=True):
        born = shot[cohorts.ROWS + cohorts.BORN, gates:]
        if len(born):
            order = np.argsort(born, kind="stable")
            traits = np.interp(births, born[order], shot[cohorts.MEAN, gates:][order])
            known = (births >= born.min()) & (births <= min(time, born.max()))
            row[known] = traits[known]
    return paths
