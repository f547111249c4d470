"""One step of an integral projection model from each individual of a census.

The flows are read back from the stage as it is written for the user, so a wrong life cycle shows as
well as a wrong regression. Each row has its own year's and plot's rates.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from instar.arrays import Floats, Mask
from instar.environment.laws import Points, law
from instar.estimation.census.check.comparisons import (
    Check,
    Comparison,
    censuses,
    count,
    measure,
)
from instar.evaluation.evaluate import Program, evaluate
from instar.expressions.trees import Expr
from instar.model import fields
from instar.model.flows import Event, Flow, read_event
from instar.numerics.tolerances import TINY

SIZE_CLASSES = 4
FEWEST_SIZES = 10
"""With fewer, the normal approximation to a mean or a spread is not trusted."""
NORMAL_KURTOSIS = 3


class Arrivals(NamedTuple):
    """By row: how many arrive, their mean size and its variance, and the share out of range."""

    number: Floats
    mean: Floats
    variance: Floats
    evicted: Floats


def _known(values: Mapping[str, Any]) -> dict[Expr, Any]:
    return {fields.expression(name): value for name, value in values.items()}


def value_of(text: str, values: Mapping[str, Any]) -> Any:
    """An expression's value; NaN if it needs a name that has none."""
    program = Program([fields.expression(text)], _known(values))
    return np.nan if program.needs else program({})[0]


class Step:
    """What the stage predicts for each row. `values` are by name, and may be by row."""

    def __init__(
        self, stage: Mapping[str, Any], values: Mapping[str, Any], exposure: Floats
    ) -> None:
        self._known = _known(values)
        self._range = stage["state"]["z"]
        self._zeros = np.zeros(len(exposure))
        self._exposure = exposure
        always = {key: stage[key] for key in ("becomes", "produces") if key in stage}
        events = [
            read_event(own) for own in ({"rate": 1, **always}, *stage.get("events", {}).values())
        ]

        self.survivors = self._arrivals(events, "becomes")
        self.recruits = self._arrivals(events, "produces")
        # Events exclude each other, and only one of them has births.
        self.recruits_variance = self._zeros.copy()
        self.covariance = -self.survivors.number * self.recruits.number
        for position, event in enumerate(events):
            for flow in event.produces.values():
                chance = self._value(event.rate)
                litter = self._value(flow.rate) * exposure
                excess = 0 if flow.dispersion is None else 1 / self._value(flow.dispersion)
                self.recruits_variance += chance * litter * (1 + litter * (1 + excess - chance))
                # Births outside an event are independent of survival.
                lives = (
                    self._arrivals([event], "becomes").number if position else self.survivors.number
                )
                self.covariance += lives * litter
        if (exposure != 1).any():
            self._stretch(values["z"])

    def _value(self, expression: Expr) -> Floats:
        return evaluate(expression, self._known) + self._zeros

    def _arrivals(self, events: list[Event], key: str) -> Arrivals:
        flows: list[tuple[Event, Flow]] = [
            (event, flow) for event in events for flow in getattr(event, key).values()
        ]
        if not flows:
            return Arrivals(self._zeros, self._zeros, self._zeros, self._zeros)
        number = np.sum([self._value(event.rate * flow.rate) for event, flow in flows], axis=0)
        if key == "produces":
            number = number * self._exposure
        # Every survivor grows in the same way, whatever its event.
        sizes = law(flows[0][1].arrival["z"], self._known)
        if isinstance(sizes, Points):
            return Arrivals(number, sizes.values[0] + self._zeros, self._zeros, self._zeros)
        low, high = self._range
        moments = sizes.mean(), sizes.var(), sizes.cdf(low) + sizes.sf(high)
        return Arrivals(number, *(own + self._zeros for own in moments))

    def _stretch(self, size: Floats) -> None:
        """From one step to each row's own interval."""
        number, mean, variance, evicted = self.survivors
        steps = self._exposure
        self.survivors = Arrivals(
            number**steps, size + steps * (mean - size), steps * variance, evicted
        )


class SizeCheck:
    """`alive` is each row's fate. `offspring` is by parent, where those were counted."""

    def __init__(
        self, step: Step, frame: pd.DataFrame, alive: Floats, offspring: Floats | None
    ) -> None:
        self._step = step
        self._years = frame.get("year")
        self._size = frame["size"].to_numpy()
        self._next_size = frame["size_next"].to_numpy()
        self._alive = alive
        self._offspring = offspring
        self._is_parent = np.isfinite(self._size)
        self._is_followed = np.isfinite(alive + step.survivors.number + step.survivors.mean)

    def run(self) -> Check:
        comparisons: list[Comparison] = []
        for group, year in censuses(self._years, self._is_parent).items():
            rows = (
                np.full(len(self._size), True) if year is None else np.asarray(self._years) == year
            )
            comparisons += self._census(group, rows, is_one_of_several=year is not None)
        for group, rows in self._size_classes():
            comparisons += [self._deaths(group, rows), *self._growth(group, rows)]
        return Check([own for own in comparisons if np.isfinite(own[2:]).all()], self._eviction())

    def _size_classes(self) -> Iterator[tuple[str, Mask]]:
        shares = np.linspace(0, 1, SIZE_CLASSES + 1)
        edges = np.unique(np.quantile(self._size[self._is_parent], shares))
        class_of_row = np.searchsorted(edges[1:-1], self._size, side="right")
        for k in range(len(edges) - 1):
            yield (
                f"sizes {edges[k]:.3g} to {edges[k + 1]:.3g}",
                self._is_parent & (class_of_row == k),
            )

    def _deaths(self, group: str, rows: Mask) -> Comparison:
        rows = rows & self._is_followed
        lives = self._step.survivors.number[rows]
        return count(
            group,
            "deaths",
            (self._alive[rows] == 0).sum(),
            (1 - lives).sum(),
            (lives * (1 - lives)).sum(),
        )

    def _census(self, group: str, rows: Mask, is_one_of_several: bool) -> Iterator[Comparison]:
        step = self._step
        followed = rows & self._is_followed
        parents = rows & self._is_parent & np.isfinite(step.recruits.number)
        newcomers = rows & ~self._is_parent
        if self._offspring is not None:
            parents &= np.isfinite(self._offspring)
            recruits = self._offspring[parents].sum()
            scale = 1.0
        else:
            recruits = newcomers.sum()
            # Parents that lack a covariate count as average ones.
            scale = (rows & self._is_parent).sum() / max(parents.sum(), 1)
        born = scale * step.recruits.number[parents].sum()
        born_variance = scale * step.recruits_variance[parents].sum()
        lives = step.survivors.number[followed]
        variance = (
            lives @ (1 - lives) + born_variance + 2 * step.covariance[followed & parents].sum()
        )

        yield self._deaths(group, rows)
        are_undated = self._years is not None and self._years[~self._is_parent].isna().any()
        if is_one_of_several and are_undated and self._offspring is None:
            yield from self._growth(group, rows)
            return
        yield count(
            group, "total", self._alive[followed].sum() + recruits, lives.sum() + born, variance
        )
        if born or recruits:
            yield count(group, "recruits", recruits, born, born_variance)
        if self._offspring is None:
            yield from self._mean_size(group, followed, parents, newcomers)
        else:
            # The rows of recruits may be a mere sample of the offspring.
            yield from self._growth(group, rows)

    def _mean_size(
        self, group: str, followed: Mask, parents: Mask, newcomers: Mask
    ) -> Iterator[Comparison]:
        """Of everyone who was measured at the next census. Its error is by the delta method."""
        step = self._step
        sizes = self._next_size[(followed | newcomers) & np.isfinite(self._next_size)]
        measured = np.isfinite(self._next_size[followed]).sum()
        if len(sizes) < FEWEST_SIZES or not measured:
            return
        old = Arrivals(*(own[followed] for own in step.survivors))
        new = Arrivals(*(own[parents] for own in step.recruits))
        lives = old.number * measured / self._alive[followed].sum()
        total = lives.sum() + new.number.sum()
        mean = (lives @ old.mean + new.number @ new.mean) / total
        old_gap, new_gap = old.mean - mean, new.mean - mean
        variance = (
            lives @ (old.variance + (1 - lives) * old_gap**2)
            + new.number @ new.variance
            + step.recruits_variance[parents] @ new_gap**2
        )
        both = followed & parents
        gaps = (step.survivors.mean - mean) * (step.recruits.mean - mean)
        variance += 2 * step.covariance[both] @ gaps[both]
        score = (sizes - mean).sum() / np.sqrt(variance + TINY)
        yield measure(group, "mean size", sizes.mean(), mean, score)

    def _growth(self, group: str, rows: Mask) -> Iterator[Comparison]:
        """The next sizes of those who survived, and their scatter about the fitted curve."""
        rows = rows & self._is_followed & np.isfinite(self._next_size)
        mean = self._step.survivors.mean[rows]
        variance = self._step.survivors.variance[rows]
        if rows.sum() < FEWEST_SIZES or not variance.all():
            return
        residuals = self._next_size[rows] - mean
        score = residuals.sum() / np.sqrt(max(variance.sum(), residuals @ residuals))
        yield measure(group, "mean size", self._next_size[rows].mean(), mean.mean(), score)
        squares = residuals**2 / variance + TINY
        kurtosis = max((squares**2).mean() / squares.mean() ** 2, NORMAL_KURTOSIS)
        # A cube root makes a mean of squares nearly normal (Wilson and Hilferty).
        spread = (kurtosis - 1) / (9 * len(squares))
        score = (np.cbrt(squares.mean()) - 1 + spread) / np.sqrt(spread)
        observed = np.sqrt((residuals**2).mean())
        yield measure(group, "growth sd", observed, np.sqrt(variance.mean()), score)

    def _eviction(self) -> float:
        kinds = self._step.survivors, self._step.recruits
        evicted = sum(np.nansum((own.number * own.evicted)[self._is_parent]) for own in kinds)
        return float(
            evicted / (sum(np.nansum(own.number[self._is_parent]) for own in kinds) + TINY)
        )
