"""The growth of a whole rare population: the top Lyapunov exponent over what its start reaches.

A life cycle that falls into parts has the exponent of its fastest part, but may take very long to
show it. So the parts are joined only early in the burn-in, and then measured each alone.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from instar import backends
from instar.analysis.long_run.runs import LongRuns, Variant, schedule_for
from instar.analysis.long_run.slopes import require_affordable, slope_by
from instar.environment.laws import is_bounded_above
from instar.errors import InstarError, Undefined
from instar.lifecycle.fates import Life
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run import reach, time_scales, trends
from instar.model.model import Model
from instar.numerics.log_growth import LogGrowth, Measured
from instar.records import Record

_JOINED = 4
"""In generations: time enough for every part to be reached."""
NOBODY_LEFT = "at vanishing density the population sooner or later has nobody left"


@contextlib.contextmanager
def withholding() -> Iterator[None]:
    """A fault of a long run is no fault of the figures beside it."""
    try:
        yield
    except InstarError as error:
        raise Undefined(
            f"in a long run at vanishing density, {error.place}: {error.cause}"
        ) from None


def fastest(growth: LogGrowth) -> tuple[int, LogGrowth]:
    """Among the parts of one variant. A part counts in the replicates in which it was reached."""
    best: tuple[int, LogGrowth] | None = None
    for part in range(growth.by_quarter.shape[1]):
        rates = growth.by_quarter[:, part]
        reached = LogGrowth(rates[:, ~np.isnan(rates[0])])
        is_measured = reached.by_quarter.shape[1] >= min(2, rates.shape[1])
        if is_measured and reached.rate > (best[1].rate if best else -np.inf):
            best = part, reached
    if best is None:
        raise Undefined(NOBODY_LEFT)
    return best


class RunGrowth:
    """For a model that is already at the limit of rarity."""

    def __init__(self, rare: Model, is_linear: bool, seed: int, pace: float) -> None:
        self._seed = seed
        self._is_linear = is_linear
        rare = trends.after_trends(rare)
        lives = life_cycle(rare).lives
        if not any(life.immigrants for life in lives.values()):
            rare = reach.founded(rare, list(lives))
        unreached = reach.unreached(rare)
        rare = reach.without_unreached(rare)
        arrows = reach.arrows_of(rare)
        # What actions add cannot be cut off between parts, nor what they take from several.
        is_joined = any(own.add or own.take or own.limit for own in life_cycle(rare).actions)
        parts = reach.parts_of(arrows) if is_linear and not is_joined else [list(lives)]
        latest = time_scales.last_change(rare)
        joined_until = (schedule_for(rare, pace).burn_in + latest) / 2
        self._empty = [
            position
            for position, (name, *others) in enumerate(parts)
            if not others
            and (name in unreached or (name not in arrows[name] and _is_passed(lives[name])))
        ]
        model = reach.parted(rare, parts, min(joined_until, latest + _JOINED * pace))
        self._runs = LongRuns(model, parts, seed, pace)

    def _fastest(self, found: Measured) -> tuple[int, LogGrowth]:
        rates = found.growth.by_quarter[:, 0].copy()
        rates[:, self._empty] = -np.inf
        return fastest(LogGrowth(rates))

    @cached_property
    def _found(self) -> Measured:
        with withholding():
            return self._runs.settled([{}], lambda found: self._fastest(found)[1])

    @property
    def estimate(self) -> tuple[float, float]:
        """Per time unit, with its error."""
        _, growth = self._fastest(self._found)
        return float(growth.rate), float(np.hypot(growth.error, self._found.numerical_error))

    def by_parameter(self, name: str) -> Record:
        part, _ = self._fastest(self._found)
        require_affordable(self._runs, self._found)

        def growth(variants: list[Variant]) -> LogGrowth:
            rates = self._runs.measure(variants, fewer=True).growth.by_quarter[:, :, part]
            return LogGrowth(rates[:, :, ~np.isnan(rates).any(axis=(0, 1))])

        return slope_by(self._runs.model, name, growth)

    def small_noise(self) -> float:
        raise Undefined("it is worked out for matrices whose rates are free of proportions")

    def surfaces(self) -> Record:
        if not self._is_linear:
            raise Undefined("the entries depend on the proportions of the stages; see parameters")
        runs, (part, _) = self._runs, self._fastest(self._found)
        with withholding():
            return backends.stochastic_surfaces(
                runs.model, runs.groups[part], runs.schedule, self._seed, runs.width(runs.schedule)
            )


def _is_passed(life: Life) -> bool:
    """Whether everyone leaves within a fixed time, so that what stays behind is only rounding."""
    if life.drawn_duration:
        return is_bounded_above(life.drawn_duration)
    return life.duration is not None
