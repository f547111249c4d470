"""How a stage's births are spread among its members, as variances and risks need.

A matrix holds only the mean. Where the sheet shows more, breeding is an event for each fate j:

    chance = p(j) f(j)        mean litter = fertility w(j) / sum_k p(k) f(k) w(k)

p is the chance of the fate, f the share of those with it that flower, and w their relative effort.
So the matrix stays as it is, whatever values are set. Litters that vary more than a Poisson's are
negative binomial, with the variance that was seen.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from instar.arrays import Floats, Mask
from instar.estimation.census.order import PATTERN_LEVEL
from instar.numerics.tolerances import TINY

LARGEST_DISPERSION = 1e4
"""It stands for a Poisson litter, in a resample that has no excess of variance."""
LEAST_SHARE = 1e-12
"""It keeps a litter finite in a year in which nobody met a fate that goes with breeding."""


class Members(NamedTuple):
    """By row of the census."""

    is_used: Mask
    """Whether it is of the stage, with a known fate and effort."""
    fate: Floats
    """By fate too; 1 for its own."""
    effort: Floats
    flowered: Mask
    """True throughout if flowering was not recorded."""
    year_effect: Floats
    """The mean effort in its year over that in all years, if the model has years."""


class Breeding:
    def __init__(
        self, name: str, fates: list[str], members: Members, counts: Floats, is_ordered: bool
    ) -> None:
        """`is_ordered` says that survival is known to come first, so that no test need show it."""
        self._name = name
        self._fates = fates
        self._rows = members.is_used & (counts > 0)
        self._fate = members.fate[self._rows]
        self._effort = members.effort[self._rows]
        self._flowered = members.flowered[self._rows]
        self._year_effect = members.year_effect[self._rows]
        breeders = counts[self._rows] * self._flowered
        self._breeds = (breeders * self._effort) @ self._fate > 0
        self._has_flowering = not self._flowered.all()
        self._depends_on_fate = self._effort_differs(breeders, is_ordered)
        self._is_overdispersed = self._varies_beyond_poisson(breeders)

    @property
    def _has_events(self) -> bool:
        return bool(self._breeds.any()) and (self._has_flowering or self._depends_on_fate)

    def _mean_by_fate(self, values: Floats | Mask, weights: Floats) -> Floats:
        """Where nobody has a fate, it gets the mean of all."""
        overall = (weights @ values / (weights.sum(axis=-1) + TINY))[..., None]
        number = weights @ self._fate
        return np.where(number > 0, (weights * values) @ self._fate / (number + TINY), overall)

    def _expected(self, breeders: Floats) -> Floats:
        """The effort of each row, if it flowered."""
        return self._mean_by_fate(self._effort, breeders) @ self._fate.T * self._year_effect

    def _effort_differs(self, breeders: Floats, is_ordered: bool) -> bool:
        """By a quasi-Poisson score test."""
        number = breeders @ self._fate
        kinds = np.count_nonzero(number)
        if kinds < 2 or not self._breeds.any():
            return False
        if is_ordered and number[-1] > 0:
            return True
        mean = np.average(self._effort, weights=breeders)
        variance = max(mean, np.average((self._effort - mean) ** 2, weights=breeders))
        between = number @ (self._mean_by_fate(self._effort, breeders) - mean) ** 2
        return bool(chdtrc(kinds - 1, between / variance) < PATTERN_LEVEL)

    def _excess(self, breeders: Floats) -> tuple[Floats, Floats]:
        """The sums of squared residuals beyond a Poisson's, and of squared means."""
        expected = self._expected(breeders)
        beyond = (self._effort - expected) ** 2 - self._effort
        return (breeders * beyond).sum(axis=-1), (breeders * expected**2).sum(axis=-1)

    def _varies_beyond_poisson(self, breeders: Floats) -> bool:
        """By the score test against a negative binomial."""
        beyond, squares = self._excess(breeders)
        return bool(squares > 0 and ndtr(-beyond / np.sqrt(2 * squares)) < PATTERN_LEVEL)

    def _parameter(self, kind: str, fate: int) -> str:
        return f"{self._name}_{kind}_if_{self._fates[fate]}"

    def parameters(self, weights: Floats) -> dict[str, Floats]:
        """By name and resample."""
        weights = weights[:, self._rows]
        breeders = weights * self._flowered
        parameters = {}
        if self._has_events:
            flowering = self._mean_by_fate(self._flowered, weights)
            effort = self._mean_by_fate(self._effort, breeders)
            # A resample may have none of the breeders of known fate, and yet have births.
            has_none = (breeders @ self._effort == 0)[:, None]
            flowering = np.where(has_none, 1, flowering)
            effort = np.where(has_none, 1, effort)
            for fate in np.flatnonzero(self._breeds).tolist():
                if self._has_flowering:
                    parameters[self._parameter("flowering", fate)] = flowering[:, fate]
                if self._depends_on_fate:
                    parameters[self._parameter("effort", fate)] = effort[:, fate]
        if self._is_overdispersed:
            beyond, squares = self._excess(breeders)
            excess = np.maximum(beyond / (squares + TINY), 1 / LARGEST_DISPERSION)
            parameters[f"{self._name}_dispersion"] = 1 / excess
        return parameters

    def _event_chance(self, fate: int, becomes: Mapping[str, str]) -> str:
        death = f"max(0, {' - '.join(['1', *becomes.values()])})"
        chance = becomes.get(self._fates[fate], death)
        if self._has_flowering:
            return f"{chance} * {self._parameter('flowering', fate)}"
        return chance

    def _times_effort(self, fate: int) -> str:
        return f" * {self._parameter('effort', fate)}" if self._depends_on_fate else ""

    def definitions(self, becomes: Mapping[str, str]) -> dict[str, str]:
        """The sum that divides each litter."""
        if not self._has_events:
            return {}
        terms = [
            self._event_chance(fate, becomes) + self._times_effort(fate)
            for fate in np.flatnonzero(self._breeds).tolist()
        ]
        return {f"{self._name}_mean_breeding": f"max({' + '.join(terms)}, {LEAST_SHARE})"}

    def flows(self, becomes: Mapping[str, str], produces: Mapping[str, str]) -> dict[str, Any]:
        """The stage's keys, from the chances and the fertilities of its column of the matrix."""
        if not self._has_events:
            return {"becomes": becomes, "produces": self._litters(produces, "")}
        without_breeding = dict(becomes)
        events = {}
        for fate in np.flatnonzero(self._breeds).tolist():
            name = self._fates[fate]
            scaling = f"{self._times_effort(fate)} / {self._name}_mean_breeding"
            event: dict[str, Any] = {
                "rate": self._event_chance(fate, becomes),
                "produces": self._litters(produces, scaling),
            }
            if name in becomes:
                event["becomes"] = {name: 1}
                if self._has_flowering:
                    without_breeding[name] += f" * (1 - {self._parameter('flowering', fate)})"
                else:
                    del without_breeding[name]
            events[f"breeds_then_{name}"] = event
        return {"becomes": without_breeding, "events": events}

    def _litters(self, produces: Mapping[str, str], scaling: str) -> dict[str, Any]:
        means: dict[str, Any] = {name: fertility + scaling for name, fertility in produces.items()}
        if not self._is_overdispersed:
            return means
        litter = {"dispersion": f"{self._name}_dispersion"}
        return {name: {"rate": mean, "litter": litter} for name, mean in means.items()}
