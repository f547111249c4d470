"""The stability along a branch, and where it changes, checked on the characteristic equation.

The equation is asked on both sides of each change of verdict, and at some of the stable points. If
it shows a root that the mesh hides, it is asked at every stable point. A Hopf bifurcation that
changes the verdict is then located on the equation, unless the meshes already agree on it.
"""

from __future__ import annotations

import contextlib
import itertools
import math

from instar.errors import Undefined
from instar.numerics.continuation.branches.branch import (
    LEAST_ERROR,
    LOCATION_RTOL,
    UNSTABLE,
    Branch,
)
from instar.numerics.continuation.branches.exact_roots import SAME_ROOT, WithExactRoots, has_delays
from instar.numerics.continuation.branches.specials import (
    COMPLEX,
    JUMP,
    Special,
    is_otherwise_stable,
)
from instar.numerics.continuation.steady_state import SteadyState

SAMPLES = 4
"""The stretches between the stable points that are asked first are this many to the range."""
LOCATED = 10 * LOCATION_RTOL
"""Meshes that agree on a value to this share of it leave nothing to polish."""


def checked(branch: Branch, specials: list[Special]) -> list[Special]:
    """The bifurcations, given those of the mesh. The branch's states get their exact roots."""
    if not has_delays(branch.states[0]):
        return specials
    on_mesh = [_grows(state) for state in branch.states]
    asked = [_ask(branch, k) for k in _samples(branch, on_mesh)]
    branch.hides_roots = any(state.shows_hidden_root for state in asked)
    for k, grows in enumerate(on_mesh):
        if branch.hides_roots and grows is False:
            _ask(branch, k)
    for k in _changes(branch):
        specials = _with_crossing(branch, k, specials)
    return [_judged_again(point) for point in specials] if branch.hides_roots else specials


def _grows(state: SteadyState) -> bool | None:
    try:
        return state.inner_growth > UNSTABLE
    except Undefined:
        return None


def _ask(branch: Branch, k: int) -> WithExactRoots:
    state = branch.states[k]
    if not isinstance(state, WithExactRoots):
        branch.states[k] = state = WithExactRoots(state)
    return state


def _samples(branch: Branch, grows: list[bool | None]) -> list[int]:
    """The ends of each stable stretch, and some points within it."""
    spacing = (branch.bounds[1] - branch.bounds[0]) / SAMPLES
    found: list[int] = []
    padded = [None, *grows, None]
    for k, point in enumerate(branch.points):
        if grows[k] is not False:
            continue
        is_end = padded[k] is not False or padded[k + 2] is not False
        if is_end or abs(point.value - branch.points[found[-1]].value) > spacing:
            found.append(k)
    return found


def _changes(branch: Branch) -> list[int]:
    """The points after which the verdict changes, with the equation asked on both sides."""
    while True:
        pairs = itertools.pairwise(map(_grows, branch.states))
        changes = [k for k, pair in enumerate(pairs) if set(pair) == {True, False}]
        sides = [side for k in changes for side in (k, k + 1)]
        unasked = [k for k in sides if not isinstance(branch.states[k], WithExactRoots)]
        if not unasked:
            return changes
        for k in unasked:
            _ask(branch, k)


def _with_crossing(branch: Branch, k: int, specials: list[Special]) -> list[Special]:
    """With the Hopf bifurcation between the points k and k + 1, if that is what lies there."""
    ends = [_ask(branch, k), _ask(branch, k + 1)]
    low, high = sorted(point.value for point in branch.points[k : k + 2])
    root = max((end.inner_roots[0] for end in ends), key=lambda own: own.real)
    if root.imag < COMPLEX or not all(end.has_equation for end in ends):
        return specials
    is_located = any(
        low <= old.value <= high and old.error <= LOCATED * abs(old.value) for old in specials
    )
    if is_located and not branch.hides_roots:
        return specials
    with contextlib.suppress(Undefined):
        if new := _hopf(branch, k):
            return [*(old for old in specials if not _is_same(old, new, high - low)), new]
    return specials


def _hopf(branch: Branch, k: int) -> Special | None:
    before, after = branch.points[k : k + 2]
    zero = branch.curve.zero(before, after, lambda own: branch.exact_state(own).inner_growth)
    if zero is None:
        return None
    state = branch.exact_state(zero)
    root, root_error = state.root_near(state.inner_roots[0])
    if abs(root.real) > JUMP or root.imag < COMPLEX:
        return None
    rise = branch.states[k + 1].inner_growth - branch.states[k].inner_growth
    error = (root_error + abs(root.real)) * abs((after.value - before.value) / rise)
    return Special(
        kind="hopf",
        value=zero.value,
        state=state.refined(LOCATED)[0],
        period=2 * math.pi / root.imag,
        invader=[],
        changes_stability=is_otherwise_stable(state),
        error=error + LEAST_ERROR * abs(zero.value),
        on_branch=state.plain,
        root=root,
        is_in_force=branch.is_in_force,
        is_exact=branch.hides_roots,
    )


def _is_same(old: Special, new: Special, step: float) -> bool:
    is_near = abs(old.value - new.value) <= step
    return is_near and abs(old.root - new.root) < SAME_ROOT * abs(new.root)


def _judged_again(point: Special) -> Special:
    """It changes no stability if a root that the mesh hides is growing."""
    if point.is_exact or not point.changes_stability:
        return point
    with contextlib.suppress(Undefined):
        exact = WithExactRoots(point.state)
        if exact.shows_hidden_root and exact.inner_growth > JUMP:
            is_own = abs(exact.inner_roots[0] - point.root) < SAME_ROOT * abs(point.root)
            return point._replace(changes_stability=is_own)
    return point
