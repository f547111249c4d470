"""The bifurcations on a branch.

Between neighbouring points of a branch, a bifurcation shows as a root whose growth rate changes
sign. It is located by Brent's method, and named by the root that crosses:

    a rare root                       invasion (a transcritical bifurcation at the boundary)
    a real inner root                 fold if the branch turns back, and otherwise a branch point
    a complex pair                    Hopf, or in discrete time Neimark-Sacker
    a multiplier of -1                flip (period doubling)
    a root that jumps across          border collision, at a kink in the rates

See Kuznetsov, Elements of Applied Bifurcation Theory.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from instar.arrays import Mask
from instar.errors import InstarError, Undefined
from instar.numerics.continuation.branches.branch import (
    UNSTABLE,
    Branch,
    Crossing,
    InForce,
    Measure,
    unstable_roots,
)
from instar.numerics.continuation.branches.corners import width_of_jump
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.jacobians import perron
from instar.numerics.continuation.newton import Point
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState

NEARLY_VANISHED = 1e-4
"""As a share of a unit's largest total on the branch."""

# Imaginary parts, and growth rates per time unit, that count as zero.
COMPLEX = 1e-6
JUMP = 1e-5
"""A root that is further from zero at the located point has jumped across, and not passed."""
SLOW = 1e-4

ASIDE = 1e-8
"""A share of a step that is just past where Brent's method stops."""


class Special(NamedTuple):
    """A bifurcation."""

    kind: str
    value: float
    state: SteadyState
    period: float | None
    invader: list[str]
    changes_stability: bool
    error: float
    on_branch: SteadyState
    """The same on the branch's own mesh, which may be coarser."""
    root: complex = 0j
    """The inner root that crosses."""
    invaders: Mask | None = None
    is_in_force: InForce | None = None
    """As for its branch."""
    is_exact: bool = False
    """Whether the root must be taken from the characteristic equation, since a mesh may lack it."""


def specials_of(branch: Branch, community: Community) -> Iterator[Special]:
    system = branch.curve.system
    invaders = [population.core for population in community.populations(branch.curve.present)]
    totals = np.abs([system.totals(point.state) for point in branch.points])
    is_vanishing = (totals < NEARLY_VANISHED * totals.max(axis=0)).any(axis=1)
    for k in range(len(branch.points) - 1):
        with contextlib.suppress(Undefined):
            yield from _invasions(branch, k, invaders)
        if system.model.stages and is_vanishing[k] and abs(branch.states[k].inner_growth) < SLOW:
            continue  # the branch is ending at an invasion, where a root is zero anyway
        with contextlib.suppress(Undefined):
            yield from _inner_bifurcations(branch, k)


def _invasions(branch: Branch, k: int, invaders: list[Mask]) -> Iterator[Special]:
    """Between the points k and k + 1."""

    def changes_sign(units: Mask) -> bool:
        before, after = (_rare_growth(units, state) for state in branch.states[k : k + 2])
        # On the edge of a continuum the rate is zero throughout, and its sign is noise.
        return (before > 0) != (after > 0) and abs(after - before) > UNSTABLE

    any_alone = False
    for units in invaders:
        if changes_sign(units):
            any_alone = True
            yield from _invasion(branch, k, units)
    # Some, like the two sexes, can only come in together.
    if len(invaders) > 1 and not any_alone and changes_sign(~branch.curve.present):
        yield from _invasion(branch, k, ~branch.curve.present)


def _invasion(branch: Branch, k: int, units: Mask) -> Iterator[Special]:
    growth = functools.partial(_rare_growth, units)
    if crossing := branch.crossing(k, growth):
        yield Special(
            kind="invasion",
            value=crossing.value,
            state=crossing.state,
            period=None,
            invader=crossing.state.system.names_among(units),
            changes_stability=is_otherwise_stable(crossing.state),
            error=crossing.error + _noise(branch, k, crossing.point, growth),
            on_branch=crossing.on_branch,
            invaders=units,
            is_in_force=branch.is_in_force,
        )


def _noise(branch: Branch, k: int, zero: Point, growth: Measure) -> float:
    """In the parameter's value. Rounding makes a staircase of a rate that is 0/0 without the
    invader, and then the zero is only the place of one step."""
    run = branch.points[k + 1].value - branch.points[k].value
    rise = growth(branch.states[k + 1]) - growth(branch.states[k])
    sides = [branch.curve.solve(zero._replace(value=zero.value + s * ASIDE * run)) for s in (1, -1)]
    rates = [growth(branch.state(point)) for point in sides if point]
    return abs(np.ptp(rates or [0]) * run / rise)


def _inner_bifurcations(branch: Branch, k: int) -> Iterator[Special]:
    """Between the points k and k + 1. Roots are in order of growth, so those that cross have
    the ranks between the two counts of unstable ones."""
    before, after = branch.states[k : k + 2]
    counts = [unstable_roots(before), unstable_roots(after)]
    for rank in range(min(counts), max(counts)):
        if _inner_root(before, rank).imag < 0 and _inner_root(after, rank).imag < 0:
            continue  # its conjugate stands for it
        crossing = branch.crossing(k, functools.partial(_inner_growth, rank))
        if crossing is None or _is_artefact_of_mesh(crossing, rank):
            continue
        changes_stability = is_otherwise_stable(crossing.state)
        root = crossing.state.inner_roots[rank]
        if root.imag < 0:
            continue
        a, b = branch.points[k : k + 2]
        turns_back = (crossing.value - a.value) * (b.value - crossing.value) <= 0
        kind, period = _classify(crossing.state.system, root, turns_back)
        error = crossing.error
        if width := _width_of_jump(branch, k, crossing.point, rank):
            kind, period = "border", None
            error += width
        if kind == "border" and branch.has_artefacts and crossing.finer_without_it:
            continue  # a root has only come to be taken for an artefact
        yield Special(
            kind=kind,
            value=crossing.value,
            state=crossing.state,
            period=period,
            invader=[],
            changes_stability=changes_stability,
            error=error,
            on_branch=crossing.on_branch,
            root=root,
            is_in_force=branch.is_in_force,
        )


def _width_of_jump(branch: Branch, k: int, zero: Point, rank: int) -> float | None:
    def growth(point: Point) -> float:
        return _inner_growth(rank, branch.state(point))

    try:
        return width_of_jump(branch.curve.system, branch.points[k : k + 2], zero, growth)
    except InstarError:  # the model is not valid just past a bound
        return None


def _rare_growth(units: Mask, state: SteadyState) -> float:
    roots = state.rare_roots(units)
    return float(roots[perron(roots)].real)


def _inner_growth(rank: int, state: SteadyState) -> float:
    return float(state.system.growth(_inner_root(state, rank)))


def _inner_root(state: SteadyState, rank: int) -> complex:
    """The list of a large system may end at its last unstable root. Any stable one stands in."""
    return state.inner_roots[rank] if rank < len(state.inner_roots) else complex(-0.5)


def _is_artefact_of_mesh(crossing: Crossing, rank: int) -> bool:
    """Whether the root is an oscillation that a finer mesh does not have, to within 2%."""
    if crossing.finer_without_it is None:
        return False
    root = crossing.state.inner_roots[rank]
    nearest = np.abs(crossing.finer_without_it.inner_roots - root).min()
    return bool(nearest > 0.02 * abs(root) > COMPLEX)


def is_otherwise_stable(state: SteadyState) -> bool:
    """Whether no root is ahead of the one that is crossing zero. The margin allows for the error
    in that one, on the scale of the leading few."""
    growth = np.sort(state.system.growth(state.roots))
    scale = max(abs(growth[-4:]).min(initial=1), 0.1)
    return bool(growth[-1] < 1e-6 * scale)


def _classify(system: Dynamics, root: complex, turns_back: bool) -> tuple[str, float | None]:
    """The kind of bifurcation, and the period of any cycle that it starts."""
    is_discrete = system.step is not None
    if abs(system.growth(root)) > JUMP:
        return "border", None
    if root.imag > COMPLEX:
        kind = "neimark-sacker" if is_discrete else "hopf"
    elif is_discrete and root.real < -1:  # the multiplier is 1 + root
        kind = "flip"
    else:
        return ("fold" if turns_back else "branch"), None
    return kind, 2 * math.pi / system.frequency(root)
