"""A structured run's distributions, as densities on an even mesh."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.points.field import Records
from instar.continuous.transport.cohorts import MEANS, REACHES, Cohort
from instar.continuous.transport.grid import Cell
from instar.continuous.transport.layout import Members
from instar.continuous.transport.run import Run
from instar.lifecycle.choices import stage_of
from instar.limits import MESH_TRAITS
from instar.numerics.trajectory import StateCourse

_BINS = {1: 200, 2: 64}
"""Along each trait, by the number of traits."""
_PATHS = 40
_LEAST_WIDTH = 1e-200
"""Of a cohort that is a point: small enough to fall in one bin, and safe to divide by."""


def state_courses(run: Run) -> dict[str, StateCourse]:
    """For each of the model's stages that has traits."""
    branches: dict[str, list[int]] = {}
    for stage, life in enumerate(run.problem.plan.lives):
        if life.traits:
            branches.setdefault(stage_of(life), []).append(stage)
    return {name: _state_course(run, stages) for name, stages in branches.items()}


def _state_course(run: Run, branches: list[int]) -> StateCourse:
    """The last of a stage's branches lasts longest, so its ranges and paths stand for all."""
    problem = run.problem
    longest = branches[-1]
    life = problem.plan.lives[longest]
    bins: list[Floats] = []
    shown = life.traits[:MESH_TRAITS]  # the density is summed over any others
    for position in range(len(shown)):
        low, high = meshes.finite_range(life, position, problem.known, problem.reach[longest])
        high = max(high, low + meshes.LEAST_WIDTH)
        bins.append(np.linspace(low, high, _BINS[len(shown)] + 1))
    numbers = np.sum([_in_bins(run, stage, bins) for stage in branches], axis=0)
    times = np.array([snapshot.time for snapshot in run.snapshots])
    return StateCourse(
        axes={trait.name: meshes.centres(own) for trait, own in zip(shown, bins, strict=True)},
        values=np.maximum(numbers, 0) / np.prod([own[1] - own[0] for own in bins]),
        time=None if len(times) == len(run.times) else times,
        paths=None if run.on_grid else _paths(run, longest),
    )


def _in_bins(run: Run, stage: int, bins: list[Floats]) -> list[Floats]:
    """The numbers at each snapshot."""
    states = [snapshot.stages[stage].values for snapshot in run.snapshots]
    if not run.on_grid:
        gates = run.solver.train.gate_notes[stage, : run.solver.train.gates[stage]]
        widened = (_widened(snapshot.stages[stage], gates) for snapshot in run.snapshots)
        return [_from_cohorts(values, bins) for values in widened]
    shares = [
        _overlaps(meshes.centres(edges), np.diff(edges) / 2, own)
        for edges, own in zip(run.edges[stage], bins, strict=True)
    ]
    tables = [values[Cell.NUMBER].reshape([len(own) for own in shares]) for values in states]
    if len(shares) == 1:
        return [table @ shares[0] for table in tables]
    return [shares[0].T @ table @ shares[1] for table in tables]


def _widened(members: Members, gates: Records) -> Floats:
    """A cohort from a fan is at least as wide as the stretch for which its gate stands."""
    values = members.values.copy()
    sources = members.notes["source"].copy()
    sources[: len(gates)] = np.arange(len(gates))
    cohorts = np.flatnonzero(sources >= 0)
    own = gates[sources[cohorts]]
    reaches = values[REACHES]
    drawn = own["trait"]
    reaches[drawn, cohorts] = np.maximum(np.abs(reaches[drawn, cohorts]), own["reach"])
    return values


def _overlaps(middles: Floats, reaches: Floats, edges: Floats) -> Floats:
    """By item and bin: the share of an even spread that falls there, the ends taking the rest."""
    starts = (middles - reaches)[:, None]
    widths = 2 * reaches[:, None] + _LEAST_WIDTH
    below = np.clip((edges[1:-1] - starts) / widths, 0, 1)
    return np.diff(below, axis=1, prepend=0, append=1)


def _from_cohorts(values: Floats, bins: list[Floats]) -> Floats:
    shares = [
        _overlaps(values[MEANS][trait], np.abs(values[REACHES][trait]), edges)
        for trait, edges in enumerate(bins)
    ]
    along_first = shares[0].T * values[Cohort.NUMBER]
    return along_first @ shares[1] if len(shares) == 2 else along_first.sum(axis=1)


def _paths(run: Run, stage: int) -> Floats:
    """The first trait of the founders, and of the cohorts born at evenly spaced times, for as long
    as they last."""
    interval = run.settings.interval
    closed = slice(run.solver.train.gates[stage], None)
    spaced = np.linspace(0, run.snapshots[-1].time, _PATHS, endpoint=False)
    births = np.append(-interval, spaced + interval)
    paths = np.full((len(run.snapshots), len(births)), np.nan)
    for row, snapshot in zip(paths, run.snapshots, strict=True):
        values, notes = snapshot.stages[stage]
        born = notes["born"][closed]
        if len(born):
            order = np.argsort(born, kind="stable")
            traits = np.interp(births, born[order], values[Cohort.MEAN, closed][order])
            lasting = (births >= born.min()) & (births <= min(snapshot.time, born.max()))
            row[lasting] = traits[lasting]
    return paths
