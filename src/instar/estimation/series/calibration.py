"""The search for the parameters that make a model's run most like the observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from instar.arrays import Floats
from instar.errors import InputError, InstarError, located, suggest
from instar.estimation.series.likelihoods import Likelihood
from instar.estimation.series.observations import Observations, predict
from instar.evaluation.evaluate import constant
from instar.expressions.trees import ZERO, leaf
from instar.model import fields
from instar.model.flows import Group
from instar.model.model import Model, rebuilt, split_element
from instar.model.stage import altered
from instar.numerics.continuation.steady_state import parameter_value
from instar.progress import progress


def with_free_starts(model: Model, names: Sequence[str]) -> tuple[Model, list[str]]:
    """Each "initial.X" becomes a parameter, so that the model's structure changes just once."""
    stages, variables = (
        {name: model.stages[name] for name in model.stages},
        {name: dict(vars(v)) for name, v in model.variables.items()},
    )
    added, keys = {}, []
    for name in names:
        with located("estimate"):
            if not name.startswith("initial."):
                base, position = split_element(model, name)
                if isinstance(model.parameters[base], tuple) and position is None:
                    raise InputError(
                        "", f"{name} is a list", f"Name its elements, as in {name}[0]."
                    )
                keys.append(name)
                continue
            keys.append(key := f"initial_of_{(unit := name.removeprefix('initial.'))}")
            if unit in variables:
                added[key], variables[unit]["initial"] = (
                    constant(model, variables[unit]["initial"]),
                    leaf("name", key),
                )
            elif unit in stages:
                groups = [group for group in stages[unit].initial if group.amount is not ZERO]
                if any(group.is_density for group in groups) or (stages[unit].state and not groups):
                    raise InputError(
                        "",
                        f"{unit} has no initial count",
                        "Put a parameter in its initial, and estimate that.",
                    )
                added[key] = sum(constant(model, group.amount) for group in groups) or 1.0
                scaled = [
                    replace(
                        group,
                        amount=leaf("name", key) * (constant(model, group.amount) / added[key]),
                    )
                    for group in groups
                ]
                stages[unit] = altered(
                    stages[unit], initial=tuple(scaled or [Group(fields.expression(key))])
                )
            else:
                raise InputError(
                    "",
                    f"there is no stage or variable {unit!r}",
                    suggest(unit, [*stages, *variables], "names"),
                )
    return rebuilt(
        model, parameters={**model.parameters, **added}, stages=stages, variables=variables
    ) if added else model, keys


class Calibration:
    """A position has the log of each parameter that must stay positive, and the others scaled."""

    def __init__(
        self,
        data: Observations,
        model: Model,
        keys: list[str],
        bounds: Sequence[tuple[float, float] | None],
        family: str,
        rtol: float | None,
    ) -> None:
        self.data, self.model, self.keys, self.likelihood = (
            data,
            model,
            keys,
            Likelihood(family, data),
        )
        meshed = model.time == "continuous" and any(stage.state for stage in model.stages.values())
        self._rtol = rtol or (1e-3 if meshed else 1e-8 if model.time == "continuous" else 1e-6)
        self._nudge = float(np.clip(self._rtol**0.5 / 3, 1e-6, 1e-2))
        given = np.array([parameter_value(model, key) for key in keys])
        ends = np.array(
            [
                pair or (0 if value > 0 else -np.inf, np.inf)
                for pair, value in zip(bounds, given, strict=True)
            ]
        ).T
        given = np.where(
            (given <= ends[0]) | (given >= ends[1]),
            np.clip(
                given,
                ends[0] + 0.01 * np.minimum(ends[1] - ends[0], 1e300),
                ends[1] - 0.01 * np.minimum(ends[1] - ends[0], 1e300),
            ),
            given,
        )
        self.logged, self._scale = ends[0] >= 0, np.where(given == 0, 1, np.abs(given))
        with np.errstate(all="ignore"):
            self.start, self.low, self.high = (
                np.where(self.logged, np.log(x / self._scale), x / self._scale)
                for x in (given, *ends)
            )
        self.runs = 0

    def values(self, position: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.logged, np.exp(position), position) * self._scale

    def model_at(self, position: Floats) -> Model:
        return self.model.with_parameters(
            dict(zip(self.keys, self.values(position).tolist(), strict=True))
        )

    def predicted(self, position: Floats, horizon: float = np.inf) -> Floats:
        """Beyond the horizon, the observations themselves."""
        data, found, self.runs = self.data, self.data.values.copy(), self.runs + 1
        early = data.times <= horizon
        table = predict(
            self.model_at(position), list(data.series.values()), data.times[early], self._rtol
        )
        found[early] = table[data.which[early], np.arange(early.sum())]
        return found

    def residuals(self, position: Floats, horizon: float = np.inf) -> Floats:
        """NaN where the model is not valid."""
        try:
            with np.errstate(all="ignore"):
                found = self.likelihood.residuals(self.predicted(position, horizon))
            return np.where(np.abs(found) < 1e100, found, np.nan)
        except InstarError:
            return np.full(len(self.data.values), np.nan)

    def jacobian(self, position: Floats, horizon: float = np.inf, central: bool = False) -> Floats:
        columns, here = [], self.residuals(position, horizon)
        for k, step in enumerate(np.eye(len(position)) * self._nudge):
            sides: list[Floats] = []
            for side in (1, -1):
                if (central or not sides) and self.low[k] <= position[
                    k
                ] + side * self._nudge <= self.high[k]:
                    slope = (self.residuals(position + side * step, horizon) - here) / (
                        side * self._nudge
                    )
                    sides += [slope] * bool(np.isfinite(slope).all())
            columns.append(np.mean(sides, axis=0) if sides else np.zeros(len(here)))
        return np.column_stack(columns)

    def descend(self, position: Floats, horizon: float = np.inf, tolerance: float = 1e-3) -> Any:
        if not np.isfinite(first := self.residuals(position, horizon)).all():
            return None
        if not first.any():
            return position
        # No further than a factor of 1,000 at a time: beyond that a run can take very long.
        low, high = np.maximum(self.low, position - 7), np.minimum(self.high, position + 7)
        fit = least_squares(
            lambda x: self.residuals(position + x, horizon),
            0 * position,
            lambda x: self.jacobian(position + x, horizon),
            (low - position, high - position),
            x_scale=0.2,
            ftol=tolerance,
            xtol=max(tolerance / 10, self._rtol / 10),
            gtol=1e-15,
            max_nfev=15 if tolerance > 1e-4 else 60,
        )
        return position + fit.x

    def search(self, starts: int) -> tuple[Floats, list[float]]:
        """The best position, and the log likelihood that each start reached. Each start fits a
        short stretch first and then longer ones, which keeps cycles in phase."""
        self.predicted(self.start)
        times = np.sort(self.data.times)
        horizons = sorted(
            {
                times[min(max(int(share * len(times)), 3 * len(self.keys)), len(times) - 1)]
                for share in (1 / 8, 1 / 4, 1 / 2, 1)
            }
        )
        spread = qmc.Halton(len(self.keys), seed=0).random(starts) * 1.2 - 0.6
        plans = [
            (self.start, horizons),
            (self.start, horizons[-1:]),
            *(
                (
                    np.clip(self.start + shift, self.low + 1e-6, self.high - 1e-6),
                    horizons[k % 2 * (len(horizons) > 1) :],
                )
                for k, shift in enumerate(spread)
            ),
        ]
        found = []
        with progress("Fitting", starts) as advance:
            for k, (position, stretches) in enumerate(plans[:starts]):
                for horizon in stretches:
                    position = position if position is None else self.descend(position, horizon)
                if position is not None:
                    found.append(
                        (self.likelihood.log_likelihood(self.predicted(position)), position)
                    )
                advance(k)
        if not found:
            raise InputError(
                "estimate",
                "from every start the model overflows or is not valid",
                "Give better starting values with --set.",
            )
        best = max(found, key=lambda pair: pair[0])[1]
        for _ in range(3 if self.likelihood.estimated else 1):
            self.likelihood.spread = self.likelihood.best_spread(self.predicted(best))
            best = self.descend(best, tolerance=1e-9)
        self.likelihood.spread = self.likelihood.best_spread(self.predicted(best))
        return best, [value for value, _ in found]


def read_bounds(names: Sequence[str], given: Mapping[str, Any]) -> list[tuple[float, float] | None]:
    for name in (name for name in given if name not in names):
        raise InputError("bounds", f"{name} is not estimated", "Add it to estimate.")
    found: dict[str, tuple[float, float]] = {}
    for name, value in given.items():
        try:
            low, high = map(float, value.split(":") if isinstance(value, str) else value)
        except (TypeError, ValueError):
            low = high = 0
        if not low < high:
            raise InputError(
                f"bounds {name}", "they are not a lower and a higher number", "Write name=low:high."
            )
        found[name] = low, high
    return [found.get(name) for name in names]
