"""The gates of a stage at one resolution. Where arrivals are drawn from a distribution, one gate of
the plan becomes a fan of them, each with a share of the flow.

The distribution is cut into slices, and each slice has two gates that match its mean and variance,
so that smooth rates are summed to fourth order. Those who arrive all at once would then pass every
later threshold in lumps, so instead the first gate of each pair takes them as one even spread."""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.continuous import meshes
from instar.continuous.points.field import Records
from instar.continuous.transport.cohorts import GATE
from instar.continuous.transport.plan import Gate
from instar.continuous.transport.problem import Problem
from instar.environment import laws
from instar.evaluation.thresholds import edges_through, thresholds
from instar.lifecycle.validity import trait_range
from instar.numerics.tolerances import TINY

_SLICES = 8
"""At the coarsest level."""
_NODES = 4
"""Gauss points for the moments of a slice."""
_TAIL = 1e-10
"""This much of a distribution, at either end, is added to the last slice."""


def gates_by_stage(problem: Problem, level: int) -> list[Records]:
    found = [[np.zeros(0, GATE)] for _ in problem.plan.lives]
    for count, gate in enumerate(problem.plan.gates):
        own = _at_points(np.zeros(1), np.ones(1))
        if gate.drawn:
            own = _fan(problem, gate, level)
        own["row"] = problem.plan.rows.inflows + problem.plan.inflow_rows * count
        own["is_carried"] = gate.is_carried
        found[gate.stage].append(own)
    return [np.concatenate(own, dtype=GATE) for own in found]


def _fan(problem: Problem, gate: Gate, level: int) -> Records:
    """Whatever is drawn outside the range arrives at its nearest end."""
    assert gate.drawn
    position, draw = gate.drawn
    life = problem.plan.lives[gate.stage]
    law = laws.law(draw, problem.known)
    bounds = trait_range(life, position, problem.known)
    if isinstance(law, laws.Points):
        gates = _at_points(np.clip(law.values, *bounds), np.array(law.weights, dtype=float))
    else:
        low, high = np.clip([law.ppf(_TAIL), law.isf(_TAIL)], *bounds)
        high = max(high, low + meshes.LEAST_WIDTH)
        leaf = life.traits[position].leaf
        breaks = thresholds(problem.jumping(gate.stage), leaf, low, high, problem.known)
        edges = edges_through(low, high, breaks, _SLICES << level)
        beyond = np.array([law.cdf(low), law.sf(high)])
        beyond[beyond < 2 * _TAIL] = 0
        slices = _in_slices(law, edges, 1 - beyond.sum())
        gates = np.concatenate([slices, _at_points(np.clip([low, high], *bounds), beyond)])
    gates["trait"] = position
    return gates[gates["share"] > 0]


def _at_points(values: Floats, shares: Floats) -> Records:
    gates = np.zeros(len(values), GATE)
    gates["value"] = gates["pulse_value"] = values
    gates["share"] = gates["pulse_share"] = shares
    return gates


def _in_slices(law: Any, edges: Floats, total: float) -> Records:
    """Their shares add up to `total`."""
    nodes, weights = laws.gauss_panels(edges, _NODES)
    masses = law.pdf(nodes) * weights + TINY
    masses /= masses.sum(axis=1, keepdims=True)
    means = (masses * nodes).sum(axis=1)
    deviations = np.sqrt((masses * (nodes - means[:, None]) ** 2).sum(axis=1))
    room = np.minimum(means - edges[:-1], edges[1:] - means)
    shares = np.diff(law.cdf(edges))
    shares *= total / (shares.sum() + TINY)

    pairs = means[:, None] + np.minimum(deviations, room)[:, None] * np.array([-1, 1])
    gates = _at_points(pairs.ravel(), np.repeat(shares / 2, 2))
    gates["reach"] = np.repeat(np.diff(edges) / 4, 2)
    gates["pulse_share"] = np.column_stack([shares, np.zeros_like(shares)]).ravel()
    gates["pulse_value"] = np.repeat(means, 2)
    return gates
