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
_CLOSE = 1e-9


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
        most = min(
            _MOST_STEPS,
            _MOST_WORK // len(self.matrix) * (1 if isinstance(self.matrix, Entries) else 50),
        )
        if max(period, self.matrix.size * isinstance(self.matrix, Entries)) > most:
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
                if np.all(np.abs(totals - target) <= _CLOSE * scale) or np.all(
                    np.abs(totals - earlier) <= 1e-13 * scale
                ):
                    return np.array(rows).T
                earlier = totals
        raise Undefined(f"the transients outlast the {most:,} steps that are followed")

    def extreme(self, sign: int) -> Record:
        """The maximal amplification (sign 1) or attenuation (sign -1), and when it comes."""
        upper, lower, own = self._extremes
        found = Record()
        courses = {"bound": upper if sign > 0 else lower}
        for name, course in (courses | ({} if self.initial is None else {"initial": own})).items():
            best = sign * (sign * course).max()
            first = int(np.argmax(np.abs(course - best) <= 10 * _CLOSE * max(best, _CLOSE)))
            # An extreme that the course only creeps towards has no time.
            settled = self.growth.period == 1 and abs(course[-1] - best) <= 10 * _CLOSE * max(
                best, 1
            )
            creeps = settled and first > 0 and abs(course[first - 1] - best) < 1e-4 * max(best, 1)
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
        matrix, totals = (
            growth.matrix.scaled(1 / growth.root),
            np.sqrt(np.arange(growth.matrix.size) + 1.0),
        )
        limit, steps = growth.left * (totals @ growth.right), 0
        while steps < matrix.size and not np.allclose(totals, limit, rtol=1e-5, atol=1e-9):
            totals, steps = matrix.left(totals), steps + 1
        return float(steps)
    if growth.subdominant >= growth.root * (1 - 1e-12):
        raise Undefined("convergence is too slow to be measured")
    return float(np.log(100) / np.log(growth.root / growth.subdominant))


def momentum(life: Lifetime, start: Floats) -> float:
    """Ultimate over present size, if every birth rate is divided by R0 from now on."""
    if life.net_reproductive_rate == 0:
        raise Undefined("R0 is 0, so no change in births reaches replacement")
    stationary = spectrum_of(life.survival + life.births.scaled(1 / life.net_reproductive_rate))
    if abs(stationary.root - 1) > 1e-8 or life.immortal.any():
        raise Undefined(life.never_die)
    require_convergence(stationary)
    return float(stationary.left @ start / start.sum())
