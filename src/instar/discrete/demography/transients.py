"""How far a population can stray from its long-run growth. All are relative to lambda^t."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.discrete.demography.lifetime import Lifetime
from instar.errors import Undefined
from instar.model.entries import Entries
from instar.numerics.linear.operators import Growth, spectrum_of
from instar.numerics.linear.spectrum import NO_LOOP, Spectrum
from instar.records import Record

_MOST_STEPS, _MOST_WORK = 200_000, 200_000_000
_BLOCK_SPEEDUP = 50
"""A kernel's dense blocks cost about this much less for each entry than a sparse matrix does."""
_CLOSE, _STILL = 1e-9, 1e-13
"""Transients are followed until they are this near their limit, or change by no more than this."""


class Transients:
    """Bounds over all starting populations, and the values from `initial` if there is one."""

    def __init__(self, growth: Spectrum, initial: Floats | None, step: float) -> None:
        if growth.root == 0:
            raise Undefined(NO_LOOP)
        self.growth, self.step = growth, step
        self.matrix = growth.matrix.scaled(1 / growth.root)
        self.initial = None if initial is None else initial / initial.sum()

    def _bounds(self, by_class: Floats) -> Record:
        own = {} if self.initial is None else {"initial": float(by_class @ self.initial)}
        return Record(upper=float(by_class.max()), lower=float(by_class.min()), **own)

    def reactivity(self) -> Record:
        return self._bounds(self.matrix.column_sums())

    def inertia(self) -> Record:
        require_convergence(self.growth)
        return self._bounds(self.growth.left)

    @cached_property
    def _extremes(self) -> Floats:
        """By step: the greatest and least total from any one class, and the total from
        `initial`."""
        limit, period = self.growth.left, self.growth.period
        is_sparse = isinstance(self.matrix, Entries)
        most = min(
            _MOST_STEPS, _MOST_WORK // len(self.matrix) * (1 if is_sparse else _BLOCK_SPEEDUP)
        )
        if period > most or (is_sparse and self.matrix.size > most):
            raise Undefined(f"the transients outlast the {most:,} steps that are followed")
        totals: Floats = np.ones(self.matrix.size)
        earlier = totals
        weights = totals / len(totals) if self.initial is None else self.initial
        rows: list[tuple[Any, ...]] = [(1.0, 1.0, 1.0)]
        scale = np.where(limit > 0, limit, 1) + 1e-3 * limit.max()
        for step in range(1, most):
            totals = self.matrix.left(totals)
            rows.append((totals.max(), totals.min(), totals @ weights))
            if step % period == 0:
                target = limit if period == 1 else earlier
                is_close = np.all(np.abs(totals - target) <= _CLOSE * scale)
                if is_close or np.all(np.abs(totals - earlier) <= _STILL * scale):
                    return np.array(rows).T
                earlier = totals
        raise Undefined(f"the transients outlast the {most:,} steps that are followed")

    def extreme(self, sign: int) -> Record:
        """The maximal amplification (sign 1) or attenuation (sign -1), and when it comes."""
        upper, lower, own = self._extremes
        found = Record()
        courses = {"bound": upper if sign > 0 else lower}
        if self.initial is not None:
            courses["initial"] = own
        for name, course in courses.items():
            best = sign * (sign * course).max()
            gaps, scale = np.abs(course - best), max(best, 1)
            first = int(np.argmax(gaps <= 10 * _CLOSE * max(best, _CLOSE)))
            # An extreme that the course only creeps towards has no time.
            is_limit = self.growth.period == 1 and gaps[-1] <= 10 * _CLOSE * scale
            creeps = is_limit and first > 0 and gaps[first - 1] < 1e-4 * scale
            found[name] = float(best)
            found[f"time_of_{name}"] = None if creeps else first * self.step
        return found


def require_convergence(growth: Growth) -> None:
    if growth.period > 1:
        raise Undefined(
            f"the life cycle has period {growth.period}, so the structure never converges"
        )


def time_to_converge(growth: Spectrum) -> float:
    """Steps for the slowest transient to fall to 1%."""
    require_convergence(growth)
    growth.left  # noqa: B018  (undefined when lambda is a repeated eigenvalue)
    if growth.subdominant == 0:
        # What is left is nilpotent: it vanishes exactly, within a few steps.
        matrix = growth.matrix.scaled(1 / growth.root)
        totals = np.sqrt(np.arange(matrix.size) + 1.0)  # weights with no special pattern
        limit = growth.left * (totals @ growth.right)
        steps = 0
        while steps < matrix.size and not np.allclose(totals, limit, rtol=1e-5, atol=1e-9):
            totals = matrix.left(totals)
            steps += 1
        return float(steps)
    if growth.subdominant >= growth.root * (1 - 1e-12):
        raise Undefined("convergence is too slow to be measured")
    return float(np.log(100) / np.log(growth.root / growth.subdominant))


def momentum(life: Lifetime, start: Floats) -> float:
    """Ultimate over present size, if every birth rate is divided by R0 from now on."""
    if life.net_reproductive_rate == 0:
        raise Undefined("R0 is 0, so no change in births reaches replacement")
    births: Any = life.births.scaled(1 / life.net_reproductive_rate)
    stationary = spectrum_of(life.survival + births)
    if abs(stationary.root - 1) > 1e-8 or life.immortal.any():
        raise Undefined(life.never_die)
    require_convergence(stationary)
    return float(stationary.left @ start / start.sum())
