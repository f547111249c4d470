"""What may be said of an equilibrium's roots, from its `best` mesh and the `previous` one.

A root is published only if no unknown one can lie to its right. Those present and those absent
each have roots of their own, which come from the characteristic equation if there is one, and
otherwise are the eigenvalues on which the two meshes agree.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instar.analysis.stability.ratios import fastest_return, has_ratios
from instar.analysis.stability.sides import sides_of
from instar.errors import Undefined
from instar.numerics.characteristic import ACCURACY, SAMPLES_FOR_VERDICT, RootSearch
from instar.numerics.continuation.jacobians import is_large
from instar.numerics.continuation.steady_state import GROWTH_DECIMALS, SteadyState
from instar.numerics.tolerances import TINY

_ROOTS_SHOWN = 8
_ROOTS_COMPARED = 200
_AGREED = 1e-3
"""The share of itself by which a root may move when the mesh is refined."""
_AGREED_IF_LEADING = 1e-2
"""The same for a root that leads on both meshes, as a share of the first few."""
_AGREED_IF_BEYOND = 1e-5
"""The same for a root beyond the reach of the characteristic equation."""
_DRIFT = 3
"""An unresolved root may yet move right by this many times its last move."""
_SAME = 1e-7
_NO_OSCILLATION = 1e-5

_SAMPLES_FOR_LIST = 500
"""Of the characteristic equation, for one count of its roots."""


class _Root(NamedTuple):
    value: complex
    growth: float
    error: float


class _Known(NamedTuple):
    roots: list[_Root]
    bound: float
    """No root that is missing grows faster."""
    may_grow: bool
    """Whether one that is missing might."""


def _on_meshes(best: SteadyState, roots: Any, before: Any) -> _Known:
    """Oscillations too fast for a mesh give roots that move when it is refined."""
    growths, earlier = best.system.growth(roots), best.system.growth(before)
    rounding = ACCURACY * np.abs(roots[:2]).max(initial=0) + 1e-12
    agreed = []
    bound = -np.inf
    for rank, root in enumerate(roots[:_ROOTS_COMPARED]):
        moves = np.abs(before - root)
        move = moves.min(initial=np.inf)
        leads = growths[rank] == growths[0] and move == moves[:2].min(initial=np.inf)
        allowed = _AGREED_IF_LEADING * np.abs(roots[:3]).max() if leads else 0
        if move <= max(allowed, _AGREED * abs(root)) + _SAME:
            agreed.append(_Root(complex(root), float(growths[rank]), float(move + rounding)))
        else:
            bound = max(bound, float(growths[rank]))
    if bound == -np.inf or bound < max((root.growth for root in agreed), default=-np.inf):
        return _Known(agreed, bound, may_grow=bound >= 0)
    drift = bound - earlier.max(initial=-np.inf)
    return _Known(agreed, bound, may_grow=max(bound + _DRIFT * drift, bound - drift, bound) >= 0)


class _Part:
    """The roots among those present, or else among the `rare`."""

    def __init__(self, best: SteadyState, previous: SteadyState, rare: bool, rtol: float) -> None:
        roots, before = (
            state.rare_roots(~state.present) if rare else state.inner_roots
            for state in (best, previous)
        )
        self._on_meshes = _on_meshes(best, roots, before)
        units = ~best.present if rare else best.present
        if is_large(best.system, units[best.system.unit_of]):  # its list is cut short
            last = float(best.system.growth(roots[-1]))
            self._on_meshes = self._on_meshes._replace(bound=max(self._on_meshes.bound, last))
        self._search: RootSearch | None = None
        if not len(roots) or not best.system.has_mesh:
            return
        # Among the rare the leading root is real, so no fast oscillation can hide ahead of it.
        if rare and best is not previous and np.abs(roots[:1] - before[:1]) <= rtol * abs(roots[0]):
            return
        for state in (best, previous):
            if matrices := state.system.characteristic_matrices(state.state, state.present, rare):
                self._search = RootSearch(matrices[0], roots)
                self._other_matrix = matrices[1] if len(matrices) > 1 else None
                self._search.complete(1, SAMPLES_FOR_VERDICT)
                break

    @cached_property
    def leading(self) -> _Known:
        return self.known(1)

    def known(self, wanted: int) -> _Known:
        search, on_meshes = self._search, self._on_meshes
        if search is None:
            return on_meshes
        if wanted > 1:
            search.complete(wanted, _SAMPLES_FOR_LIST)
        errors = search.errors(self._other_matrix)
        roots = list(map(_Root, search.roots.tolist(), search.roots.real.tolist(), errors.tolist()))
        may_grow = search.bound >= 0
        if may_grow or any(root.growth < search.bound for root in roots):
            return _Known(roots, search.bound, may_grow)
        # The equation may not hold further left, where the old outlast a disturbance. The meshes
        # are believed there if they were right until then.
        ahead = [root for root in on_meshes.roots if root.growth >= search.bound]
        if on_meshes.bound >= search.bound or not all(_is_among(root, roots) for root in ahead):
            return _Known(roots, search.bound, may_grow)
        behind = [root for root in on_meshes.roots[len(ahead) :] if not _is_among(root, roots)]
        # An endless trait gives a crowd of eigenvalues there, which move only slowly.
        doubted = [root for root in behind if root.error > _AGREED_IF_BEYOND * abs(root.value)]
        bound = max([on_meshes.bound, *(root.growth for root in doubted)])
        return _Known(roots + [root for root in behind if root not in doubted], bound, may_grow)


class _WithRatios:
    """In place of the roots among the rare, where they have none."""

    def __init__(self, best: SteadyState, previous: SteadyState) -> None:
        root, error, is_complete = fastest_return(best, previous)
        roots = []
        if root is not None:
            roots.append(_Root(complex(root), float(best.system.growth(np.array(root))), error))
        bound = roots[0].growth if is_complete else np.inf
        self.leading = _Known(roots, bound, may_grow=not is_complete)

    def known(self, wanted: int) -> _Known:
        return self.leading


def _is_among(root: _Root, roots: list[_Root]) -> bool:
    upper = complex(root.value.real, abs(root.value.imag))
    near = _DRIFT * root.error + _AGREED * abs(upper)
    return any(abs(upper - other.value) <= near for other in roots)


def _merged(parts: list[_Known]) -> _Known:
    def order(root: _Root) -> tuple[float, float, float]:
        return -round(root.growth, GROWTH_DECIMALS), -root.value.real, -root.value.imag

    roots = sorted((root for part in parts for root in part.roots), key=order)
    return _Known(roots, max(part.bound for part in parts), any(part.may_grow for part in parts))


class Roots:
    """The verdict, the leading root and the period all come from the one list."""

    def __init__(self, best: SteadyState, previous: SteadyState, rtol: float) -> None:
        self._system = best.system
        self._sides = sides_of(previous)
        self._inner = _Part(best, previous, rare=False, rtol=rtol)
        self._rare: _Part | _WithRatios
        if has_ratios(best):
            self._rare = _WithRatios(best, previous)
        else:
            self._rare = _Part(best, previous, rare=True, rtol=rtol)
        self._known = _merged([self._inner.leading, self._rare.leading])

    def is_stable(self) -> bool:
        roots = self._known.roots
        if self._sides.differ_in_verdict:
            roots = self._rare.leading.roots
            if not any(root.growth > self._error_in_growth(root) for root in roots):
                raise Undefined("disturbances grow on one side of it, and die away on the other")
        if any(root.growth > self._error_in_growth(root) for root in roots):
            return False
        if roots and roots[0].growth >= -self._error_in_growth(roots[0]):
            raise Undefined("the leading root is neutral, to within its error")
        if self._known.may_grow:
            raise Undefined("oscillations that could not be resolved may grow")
        return True

    def _error_in_growth(self, root: _Root) -> float:
        # Growth is the log of a multiplier in discrete time, so the error is taken either way.
        moved = self._system.growth(root.value + root.error * np.array([1, -1, 1j, -1j]))
        return float(max(moved.max() - root.growth, 0))

    @property
    def only_the_absent_grow(self) -> bool:
        return not any(root.growth > 0 for root in self._inner.leading.roots)

    def _leading(self) -> _Root:
        if self._sides.has_corner:
            raise Undefined("a rate has a corner or a jump at this equilibrium")
        roots, bound, _ = self._known
        if roots and roots[0].growth >= bound - roots[0].error:
            return roots[0]
        if roots and roots[0].growth > 0:
            raise Undefined("a root that could not be resolved may lie further right")
        if bound < 0 and not self._known.may_grow and not self._system.step:
            raise Undefined(f"no root was found right of {bound:.2g}, and none is resolved beyond")
        raise Undefined("the rightmost root could not be resolved")

    def leading(self) -> list[float]:
        return self._as_pair(self._leading().value)

    def error(self) -> float:
        """Of the leading root."""
        return self._leading().error

    def relative_error(self) -> float:
        """The leading root may be near zero, so the first few set its scale."""
        scale = max(abs(root.value) for root in [self._leading(), *self._known.roots[:3]])
        return self.error() / (scale + TINY)

    def period(self) -> float:
        root = self._leading().value
        frequency = self._system.frequency(root)
        is_forgotten = abs(1 + root) < _SAME  # a multiplier of 0
        if frequency <= _NO_OSCILLATION * abs(root) or (is_forgotten and self._system.step):
            raise Undefined("a disturbance does not oscillate")
        return 2 * math.pi / frequency

    def listed(self) -> list[list[float]]:
        """From the leading root, as far as none is missing."""
        leading = self._leading()
        roots, bound, _ = _merged([part.known(_ROOTS_SHOWN) for part in (self._inner, self._rare)])
        found = [leading.value]
        for root in roots:
            is_new = all(abs(root.value - other) > _SAME * abs(other) for other in found)
            if is_new and root.value.imag >= 0 and root.growth >= bound:
                found.append(root.value)
        return [self._as_pair(root) for root in found[:_ROOTS_SHOWN]]

    def _as_pair(self, root: complex) -> list[float]:
        """A multiplier in discrete time, or over a period of actions."""
        root = root + 1 if self._system.step else root
        return [float(root.real), float(abs(root.imag))]
