"""Selection where residents never settle: in weather or seasons, or because they cycle.

Fitness is a mutant's long-run growth along the resident's own course. Nearby mutants share one run,
and all residents share the weather, so the gradient is a smooth function of the resident's traits
with little noise in it. Its error comes from the spread among replicates and along the run.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from instar.analysis.evolution.strategies import Strategy
from instar.analysis.long_run.runs import LongRuns
from instar.arrays import Floats, Mask
from instar.errors import Undefined
from instar.lifecycle.long_run import time_scales, trends
from instar.lifecycle.long_run.mutants import Evolving, Mutants
from instar.model.model import Model
from instar.numerics.log_growth import LogGrowth, Measured

NO_RESIDENT = "the resident dies out, or grows without bound"

# As shares of each trait's range.
_MUTATION = 2e-3
_NEIGHBOUR = 0.02
"""The distance to the residents from which the gradient's own slope is taken."""
_LONGEST_STEP = 0.25
_LAST_STEP = 0.01

_MOST_STEPS = 12
_CLEAR = 4.0
"""A twin's growth is told from 0 beyond this many standard errors."""
_NEUTRAL = 1e-3
"""Per generation, and within this."""


class Gradients(NamedTuple):
    """By resident and trait. They are NaN where the resident does not last."""

    values: Floats
    errors: Floats


class Selection:
    """Trait values are vectors, in the order of `ranges`."""

    def __init__(
        self,
        model: Model,
        ranges: Mapping[str, tuple[float, float]],
        who: Evolving,
        seed: int,
        mesh: Any,
    ) -> None:
        self.keys = list(ranges)
        self.low, self.high = np.array(list(ranges.values())).T
        self.width = self.high - self.low
        self._names = [*model.stages, *model.variables]
        middle = model.with_parameters(dict(zip(self.keys, self.low + self.width / 2, strict=True)))
        self._pace = time_scales.lifetime(middle)

        @functools.cache
        def with_mutants(count: int) -> tuple[Mutants, LongRuns]:
            mutants = Mutants(middle, who, self.keys, count)
            late = trends.after_trends(mutants.model)
            return mutants, LongRuns(late, mutants.groups, seed, self._pace, mesh)

        self._with_mutants = with_mutants

    def _around(self, traits: Floats, offsets: Floats) -> dict[str, Any]:
        """The parameters for a resident and its mutants, all kept within the ranges."""
        steps = _MUTATION * self.width
        centre = np.clip(traits, self.low + steps, self.high - steps)
        mutants, _ = self._with_mutants(len(offsets))
        return mutants.values(centre.tolist(), (centre + offsets * steps).tolist())

    def _lasts(self, twin: LogGrowth) -> Mask:
        """A resident lasts, and stays within bounds, if its twin neither grows nor declines."""
        return np.abs(twin.rate) <= _CLEAR * twin.sampling_error + twin.bias + _NEUTRAL / self._pace

    def gradients(self, residents: Floats) -> Gradients:
        """Roughly, for a scan."""
        unit = np.eye(len(self.keys))
        offsets = np.vstack([unit, -unit])
        _, runs = self._with_mutants(len(offsets))
        growth = runs.measure([self._around(own, offsets) for own in residents], fewer=True).growth
        lasts = self._lasts(growth.combined(np.full(len(offsets), 1 / len(offsets))))
        slopes = [growth.combined(own / (2 * _MUTATION)) for own in offsets.T]
        return Gradients(
            np.where(lasts, [slope.rate for slope in slopes], np.nan).T / self.width,
            np.array([slope.error for slope in slopes]).T / self.width,
        )

    def strategy(self, guess: Floats) -> Strategy | None:
        """The one near this guess, by Newton's method; or None."""
        traits = guess
        for _ in range(_MOST_STEPS):
            local = _Neighbourhood(self, traits)
            if not local.lasts:
                return None
            shift = -np.linalg.lstsq(local.jacobian, local.gradient, rcond=None)[0]
            longest = np.abs(shift).max()
            moved = traits + shift * min(1, _LONGEST_STEP / (longest or 1)) * self.width
            inside = np.clip(moved, self.low, self.high)
            noise = np.abs(np.linalg.pinv(local.jacobian)) @ local.gradient_error
            if np.all(np.abs(shift) <= np.clip(noise, _LAST_STEP, _NEIGHBOUR * 2)):
                return (
                    local.strategy(inside, noise + shift**2 / _LONGEST_STEP)
                    if np.all(inside == moved)
                    else None
                )
            if np.array_equal(inside, traits):
                return None
            traits = inside
        return None

    def fitness(self, residents: Floats, mutants: Floats, rough: bool) -> Floats:
        """By mutant and resident: its growth less that of the resident's twin."""
        together, runs = self._with_mutants(len(mutants) + 1)
        variants = [together.values(own, [own, *mutants.tolist()]) for own in residents.tolist()]
        if rough:
            growth = runs.measure(variants, fewer=True).growth
        else:
            growth = runs.settled(variants, lambda found: found.growth).growth
        lasts = self._lasts(growth.pick(slice(None), 0))
        if not lasts.any():
            raise Undefined(NO_RESIDENT)
        with np.errstate(invalid="ignore"):
            return np.where(lasts, (growth.rate[:, 1:] - growth.rate[:, :1]).T, np.nan)


class _Neighbourhood:
    """One run for a resident and its neighbours. Derivatives are in units of the ranges."""

    def __init__(self, selection: Selection, traits: Floats) -> None:
        count = len(traits)
        unit = np.eye(count)
        pairs = [unit[i] + unit[j] for i, j in itertools.combinations(range(count), 2)]
        self._directions = np.array([*unit, *pairs])
        self._offsets = np.vstack([np.zeros(count), self._directions, -self._directions])
        steps = _NEIGHBOUR * selection.width * unit
        ahead, behind = (
            np.clip(traits + own, selection.low, selection.high) for own in (steps, -steps)
        )
        variants = [selection._around(own, self._offsets) for own in (traits, *ahead, *behind)]
        _, runs = selection._with_mutants(len(self._offsets))

        def judged(found: Measured) -> LogGrowth:
            slopes = [own.by_quarter[:, 0] for own in self._slopes(found.growth)]
            return LogGrowth(np.stack(slopes, axis=1))

        found = runs.settled(variants, judged)
        self._growth = found.growth.pick(0)
        self._resident = {name: float(found.means[name][0]) for name in selection._names}
        self._width = selection.width
        slopes = self._slopes(found.growth)
        rates = np.array([slope.rate for slope in slopes])
        self.gradient = rates[:, 0]
        self.gradient_error = np.array([slope.error[0] for slope in slopes])
        distances = np.diag(ahead - behind) / selection.width
        self.jacobian = (rates[:, 1 : 1 + count] - rates[:, 1 + count :]) / distances
        self.lasts = bool(selection._lasts(self._growth.pick(0))) and np.isfinite(rates).all()

    def _weights(self, direction: int, ahead: float, centre: float, behind: float) -> Floats:
        found = np.zeros(len(self._offsets))
        found[[1 + direction, 0, 1 + direction + len(self._directions)]] = ahead, centre, behind
        return found

    def _slopes(self, growth: LogGrowth) -> list[LogGrowth]:
        traits = range(self._offsets.shape[1])
        return [growth.combined(self._weights(k, 1, 0, -1) / (2 * _MUTATION)) for k in traits]

    def strategy(self, traits: Floats, error: Floats) -> Strategy:
        count = len(traits)
        bends = [
            self._growth.combined(self._weights(k, 1, -2, 1) / _MUTATION**2)
            for k in range(len(self._directions))
        ]
        hessian = np.diag([float(bend.rate) for bend in bends[:count]])
        for (i, j), bend in zip(
            itertools.combinations(range(count), 2), bends[count:], strict=True
        ):
            hessian[i, j] = hessian[j, i] = (bend.rate - hessian[i, i] - hessian[j, j]) / 2
        doubt = 2 * max(float(bend.error) for bend in bends)
        error = (error + _MUTATION**2) * self._width
        return Strategy(traits, error, hessian, self.jacobian, self._resident, doubt)


def brackets(gradients: Gradients) -> Sequence[tuple[int, int]]:
    """The positions in a scan of one trait between which the gradient clearly changes sign, with
    a resident all the way."""
    slopes, errors = gradients.values[:, 0], gradients.errors[:, 0]
    clear = np.flatnonzero(np.isnan(slopes) | (np.abs(slopes) > errors) | (errors == 0)).tolist()
    return [(a, b) for a, b in itertools.pairwise(clear) if _differ(slopes[a], slopes[b])]


def _differ(before: float, after: float) -> bool:
    return (before > 0) != (after > 0) and bool(np.isfinite(before + after))
