"""The growth of a rare population, whose rates may depend on its own proportions.

Its change f is homogeneous, f(c x) = c f(x), so steady growth solves the eigenproblem

    f(w) = root * w,    with the stages of w adding up to 1.

If f is not linear there may be several solutions, or none that is approached. So the proportions
are followed from a start until they come near one, which Newton's method then finishes. By Euler's
theorem w is an eigenvector of the Jacobian there, whose left eigenvector is the reproductive value.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import Undefined
from instar.numerics.continuation.dynamics import MOST_CLASSES, Dynamics
from instar.numerics.continuation.jacobians import is_large, linearised
from instar.numerics.continuation.large.jacobian import Jacobian, LargeJacobian
from instar.numerics.continuation.large.roots import is_finite, perron_pair, perron_root, roots_of
from instar.numerics.continuation.large.solving import Border, Solver
from instar.numerics.linear.krylov import leading_if_found

_STEP, _LEAST_STEP = 1e-6, 1e-9
_LINEAR_STEP = 1e-3
"""A difference of a linear change has no error but rounding, so its step can be long."""
_DYING = -1e-10
_RESIDUAL = 1e-12
_NEWTON_ROUNDS = 12
_NEAR = 0.02
"""Newton's method is trusted to finish a run if it moves the shares by less than this."""
_SAME = 1e-3
_FIRST_STRETCH, _STRETCHES = 16, 8
"""In steps, or in the population's own time scale. Each stretch is twice the last."""
_MOST_EVALUATIONS = 4000
_MOST_IMPLICIT_STEPS, _LONGEST_IMPLICIT_STEP = 64, 4
"""In a stretch, and in time scales."""
_CORNER = 1e-3
_TRACE = 1e-9
"""The share of the first start that is spread over all classes, since every class is taken to be
present."""
_MOST_STARTS_BY_STAGE, _RANDOM_STARTS = 6, 4
_DOMINANT = 1e3
_ILL_CONDITIONED = 1e5
"""Rounding can split a repeated root, which then shows by reproductive values this large."""


class Growth(NamedTuple):
    root: float
    """The rate of growth, or in discrete time lambda - 1."""
    shares: Floats


class _Stalled(Exception):
    """The proportions slide along a jump in a rate, or a mesh ripples."""


class RareSystem:
    """The classes of some `units` of a system, with all the others held as in `background`."""

    def __init__(self, system: Dynamics, background: Floats, units: Mask, is_linear: bool) -> None:
        self.system = system
        self.is_linear = is_linear
        self.units = units
        self._classes = self.units[system.unit_of]
        self._background = np.where(self._classes, 0, background)
        self._counted = ~system.is_lag[system.unit_of][self._classes]
        self.even = system.even[self._classes]
        self._is_discrete = system.model.time == "discrete"
        self._steps_implicitly = False
        self._is_large = is_large(system, self._classes)

    def like(self, system: Dynamics) -> RareSystem:
        """The same in a variant of the system."""
        return RareSystem(system, self._background, self.units, self.is_linear)

    def finer(self, growth: Growth) -> tuple[RareSystem, Growth] | None:
        """The same solution on the next mesh, if there is one."""
        refinement = self.system.finer(self.state(growth.shares))
        if refinement is None:
            return None
        system, state = refinement
        rare = RareSystem(system, state, self.units, self.is_linear)
        shares = state[rare._classes]
        found = rare.polished(shares) or rare.settled(rare._unit(shares), [])
        return found and (rare, found)

    def state(self, shares: Floats) -> Floats:
        """With the other units; for one vector of shares or a row of them each."""
        found = np.zeros((*shares.shape[:-1], len(self._classes))) + self._background
        found[..., self._classes] = shares
        return found

    def totals(self, shares: Floats) -> Floats:
        """By unit of the system, and 0 for those that are not rare."""
        return shares @ self.system.members[self._classes]

    def spread(self, totals: Floats) -> Floats:
        """The shares that have these totals, evenly within each unit."""
        return self._unit(self.system.spread(totals)[self._classes])

    def change(self, shares: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.system.change(self.state(np.atleast_2d(shares)))[:, self._classes]

    @cached_property
    def _matrix(self) -> Floats:
        return self.change(np.eye(len(self.even))).T

    def jacobian(self, shares: Floats, side: int = 0) -> Floats:
        """By central differences, or else on one side. An empty class has only the upper."""
        if self.is_linear:
            return self._matrix
        sizes = np.abs(self.totals(shares))[self.system.unit_of][self._classes]
        steps = np.maximum(_STEP * sizes, _LEAST_STEP) * np.sqrt(self.even)
        has_room = sizes > _LEAST_STEP
        ahead = np.where((side >= 0) | ~has_room, steps, 0)
        behind = np.where((side <= 0) & has_room, steps, 0)
        rises = self.change(shares + np.diag(ahead)) - self.change(shares - np.diag(behind))
        return rises.T / (ahead + behind)

    @cached_property
    def _large_matrix(self) -> Jacobian:
        return linearised(self.system, self.state(self.even), self._classes, step=_LINEAR_STEP)

    def _linearised(self, shares: Floats) -> Jacobian:
        """The Jacobian, in whichever form suits its size."""
        if not self._is_large:
            return self.jacobian(shares)
        with np.errstate(all="ignore"):
            if self.is_linear:
                return self._large_matrix
            return linearised(
                self.system, self.state(shares + _TRACE**2 * self.even), self._classes
            )

    def has_corner(self, shares: Floats) -> bool:
        above, below = self.jacobian(shares, 1), self.jacobian(shares, -1)
        return not np.abs(above - below).max() <= _CORNER * np.abs(above).max()

    def _unit(self, shares: Floats) -> Floats:
        return shares / shares[self._counted].sum()

    def linear_growth(self) -> Growth:
        matrix = self._linearised(self.even)
        if not is_finite(matrix):
            raise Undefined("a rate has no finite limit as density vanishes")
        root, vector, _ = perron_pair(matrix)
        with np.errstate(all="ignore"):
            return Growth(root, self._unit(vector))

    def offspring(self, growth: Growth, stages: list[str]) -> float:
        """R0, from the next-generation matrix. Births are entries to the `stages`."""
        whole = self._linearised(growth.shares)
        living = self.like(self.system.without_births(stages))._linearised(growth.shares)
        if self.system.growth(roots_of(living, wanted=1)).max() > _DYING:
            raise Undefined("some invaders never die")
        if isinstance(living, np.ndarray) and isinstance(whole, np.ndarray):
            return max(perron_root(np.linalg.solve(-living, whole - living)), 0.0)
        assert isinstance(living, LargeJacobian)
        lifetimes = Solver(living, 0.0, Border.none(len(living)))

        def next_generation(parents: Floats) -> Floats:
            return lifetimes(living @ parents - whole @ parents, _RESIDUAL)

        try:
            return max(leading_if_found(next_generation, self.even)[0], 0.0)
        except np.linalg.LinAlgError:
            raise Undefined("the invaders' lifetimes do not converge") from None

    def starts(self) -> list[Floats]:
        """The model's own with a trace of every class, then as it is, and then spread-out ones."""
        system = self.system
        own = system.spread(np.nan_to_num(system.initial))[self._classes]
        size = own[self._counted].sum()
        found = [own + _TRACE * size * self.even, own] if size > 0 else []
        return [*map(self._unit, found), *self._spread_starts()]

    def _spread_starts(self) -> list[Floats]:
        system, stream = self.system, np.random.default_rng(0)
        stages = np.flatnonzero(self.units & ~system.is_lag)[:_MOST_STARTS_BY_STAGE]
        levels = [np.ones(len(self.units))]
        levels += [np.where(np.arange(len(self.units)) == k, _DOMINANT, 1) for k in stages]
        levels += list(stream.lognormal(0, 2, (_RANDOM_STARTS, len(self.units))))
        return [self._unit(x) for x in system.spread(np.array(levels))[:, self._classes]]

    def settled(self, start: Floats, known: list[Growth]) -> Growth | None:
        """Where this start leads, which may be one of those `known`. None if it does not settle."""
        if not np.array_equal(reached := self._reached_from(start), self.units):
            return self._settled_among(reached, start)
        shares = start
        for stretch in _FIRST_STRETCH * 2 ** np.arange(_STRETCHES):
            try:
                shares = self._followed(shares, int(stretch))
            except _Stalled:
                if not self.system.has_mesh:
                    return None
                self._steps_implicitly = True
                shares = self._followed(shares, int(stretch))
            if not np.isfinite(shares).all():
                return None
            for old in known:
                if self._distance(old.shares, shares) < _SAME and self._is_like(old, shares):
                    return old
            # Implicit steps can settle where the true proportions would go on cycling.
            if (found := self._steady(shares)) and (
                not self._steps_implicitly or self._attracts(found)
            ):
                return found
            found = self.polished(shares)
            if found and self._distance(found.shares, shares) < _NEAR and self._attracts(found):
                return found
        return None

    def _reached_from(self, start: Floats) -> Mask:
        reached = (self.totals(np.abs(start)) > 0) | (self.units & self.system.is_lag)
        while not np.array_equal(reached, self.units):
            changes = self.change(self.spread(reached * 1.0))[0]
            fed = reached | (self.totals(np.abs(np.nan_to_num(changes))) > 0)
            if np.array_equal(fed, reached):
                break
            reached = fed
        return reached

    def _settled_among(self, units: Mask, start: Floats) -> Growth | None:
        """Without the others, which an integrator's rounding could otherwise found."""
        fewer = RareSystem(self.system, self._background, units, self.is_linear)
        found = fewer.settled(self.state(start)[fewer._classes], [])
        return found and Growth(found.root, fewer.state(found.shares)[self._classes])

    def _distance(self, first: Floats, second: Floats) -> float:
        return float(np.abs(self.totals(first - second)).max())

    def _is_like(self, old: Growth, shares: Floats) -> bool:
        root = self.change(shares)[0, self._counted].sum()
        return bool(abs(root - old.root) <= _NEAR * (abs(old.root) + _NEAR))

    def _followed(self, shares: Floats, stretch: int) -> Floats:
        if self._steps_implicitly:
            return self._stepped_implicitly(shares, stretch)
        if not self._is_discrete:
            return self._integrated(shares, stretch * self._time_scale)
        for _ in range(stretch):
            with np.errstate(all="ignore"):
                shares = self._unit(shares + self.change(shares)[0])
        return shares

    @cached_property
    def _time_scale(self) -> float:
        """From the slower half of the roots at even shares. The rest belong to the mesh."""
        matrix = np.nan_to_num(self.jacobian(self._unit(self.even)))
        sizes = np.sort(np.abs(np.linalg.eigvals(matrix)))[: self.units.sum()]
        return 0.25 / (sizes.mean() or 1.0)

    def _integrated(self, shares: Floats, length: float) -> Floats:
        from scipy.integrate import solve_ivp

        evaluations = iter(range(_MOST_EVALUATIONS))

        def slope(_: float, columns: Floats) -> Floats:
            changes = self.change(columns.T).T
            if next(evaluations, None) is None or not np.isfinite(changes).all():
                raise _Stalled
            return changes - columns * changes[self._counted].sum(0) / columns[self._counted].sum(0)

        run = solve_ivp(slope, (0, length), shares, "BDF", rtol=1e-4, atol=1e-12, vectorized=True)
        return self._unit(run.y[:, -1])

    def _stepped_implicitly(self, shares: Floats, stretch: int) -> Floats:
        """By linearly implicit Euler steps, which damp the ripples of a mesh that stall BDF."""
        steps = min(stretch, _MOST_IMPLICIT_STEPS)
        length = self._time_scale * min(stretch / steps, _LONGEST_IMPLICIT_STEP)
        for _ in range(steps):
            change, matrix = self.change(shares)[0], self.jacobian(shares)
            if not np.isfinite(matrix).all():
                return shares * np.nan
            root = change[self._counted].sum()
            implicit = (1 / length + max(root, 0)) * np.eye(len(shares)) - matrix
            shares = self._unit(shares + np.linalg.solve(implicit, change))
        return shares

    def _steady(self, shares: Floats) -> Growth | None:
        change = self.change(shares)[0]
        root = float(change[self._counted].sum())
        scale = 1.0 if self._is_discrete else 1 / self._time_scale
        size = len(shares) * (scale + abs(root))
        return (
            Growth(root, shares)
            if np.abs(change - root * shares).sum() <= _RESIDUAL * size
            else None
        )

    def polished(self, shares: Floats) -> Growth | None:
        """The solution near these shares, by Newton's method; or None."""
        shares = self._unit(shares)
        for _ in range(_NEWTON_ROUNDS):
            if found := self._steady(shares):
                return found if self.totals(shares).min() > -_LEAST_STEP else None
            change = self.change(shares)[0]
            root = change[self._counted].sum()
            step = self._newton_step(shares, root, np.append(root * shares - change, 0))
            if step is None:
                return None
            shares = shares + step[:-1]
            if self._is_discrete:
                shares = self._unit(np.maximum(shares, 0))
        return None

    def _newton_step(self, shares: Floats, root: float, residual: Floats) -> Floats | None:
        border = Border(-shares[:, None], self._counted[None] * 1.0, np.zeros((1, 1)))
        matrix = self._linearised(shares)
        if not (is_finite(matrix) and np.isfinite(residual).all()):
            return None
        if isinstance(matrix, np.ndarray):
            shifted = matrix - root * np.eye(len(shares))
            bordered = np.block([[shifted, border.columns], [border.rows, border.corner]])
            return np.linalg.lstsq(bordered, residual, rcond=1e-12)[0]
        try:
            return Solver(matrix, root, border)(residual)
        except np.linalg.LinAlgError:
            return None

    def other_roots(self, growth: Growth) -> Any:
        """Of the Jacobian, with the fastest first."""
        matrix = self._linearised(growth.shares)
        roots = roots_of(np.nan_to_num(matrix) if isinstance(matrix, np.ndarray) else matrix)
        others = np.delete(roots, np.abs(roots - growth.root).argmin())
        return others[np.argsort(-self.system.growth(others))]

    def _attracts(self, growth: Growth) -> bool:
        fastest = self.system.growth(self.other_roots(growth)[:1]).max(initial=-np.inf)
        return bool(fastest < self.system.growth(np.array(growth.root)) - _STEP)

    def worth(self, growth: Growth) -> Floats:
        """The reproductive value by class, with a mean of 1 in the stable population."""
        if len(self.even) > MOST_CLASSES:
            raise Undefined(f"with proportions it is worked out for up to {MOST_CLASSES:,} classes")
        if self.has_corner(growth.shares):
            raise Undefined("a rate has a corner at exactly the stable proportions")
        roots, vectors = np.linalg.eig(self.jacobian(growth.shares).T)
        nearest = np.argsort(np.abs(roots - growth.root))
        if len(roots) > 1 and abs(roots[nearest[1]] - growth.root) < _STEP:
            raise Undefined("the growth rate is a repeated eigenvalue")
        left = vectors[:, nearest[0]].real
        return left / (left @ growth.shares)

    def clear_worth(self, growth: Growth) -> Floats | None:
        """The same, if it is cheap to find and the root is far from being repeated."""
        if self._is_large or not self.is_linear:
            return None
        try:
            worth = self.worth(growth)
        except Undefined:
            return None
        return worth if np.abs(worth).max() < _ILL_CONDITIONED else None

    def roughly_settled(self, start: Floats, known: list[Growth]) -> Growth | None:
        """As `settled`, for a start that needs no faithful path to where it ends."""
        self._steps_implicitly = self.system.has_mesh and not self._is_discrete
        return self.settled(start, known)

    def rough_outcomes(self) -> list[Growth | None]:
        """For the starts with even numbers, and with each stage in the lead."""
        found: list[Growth | None] = []
        for start in self._spread_starts()[:-_RANDOM_STARTS]:
            found.append(self.roughly_settled(start, [one for one in found if one]))
        return found

    def outcomes(self) -> list[Growth | None]:
        """For each of the `starts`."""
        found: list[Growth | None] = []
        for start in self.starts():
            found.append(self.settled(start, [one for one in found if one]))
            if not any(found) and len(found) > 2:
                break  # these are the slow ones, and the answer is already known to be an average
        return found
