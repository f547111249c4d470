"""Fertility by age or size from a record of births, when mortality and growth are known.

The recorded births fix the population at every time, so the births are linear in the unknown
fertility. That is ill posed, and is solved with a penalty on curvature and no negative values.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import nnls

from instar.analysis.result import Result, Table, columns_to_table
from instar.arrays import Floats
from instar.errors import InputError, Notice
from instar.estimation.series.observations import predict, time_column
from instar.io.load import load
from instar.io.tables.data_table import DataTable
from instar.model import fields
from instar.model.model import Model


class Fertility(Result):
    """`fertility` at each `state`; and by `time`, the `births` and those `fitted`."""

    _command = "fit"
    _plain_keys = ("trait", "state", "fertility", "smoothing", "time", "births", "fitted")

    def __init__(
        self, model: Model, times: Floats, births: Floats, options: Mapping[str, Any]
    ) -> None:
        super().__init__([model], options)
        self.time, self.births = times, births
        self.trait, self.state, design = _exposures(model, times, births, options["knots"])
        weights = 1 / np.maximum(births, 0.05 * np.median(births[births > 0]))
        design, curvature = design * weights[:, None], np.diff(np.eye(len(self.state)), 2, axis=0)
        curvature *= np.linalg.norm(design) / np.linalg.norm(curvature)

        def solve(smoothing: float) -> tuple[float, Floats, float]:
            """With its score by generalised cross-validation."""
            stacked = np.vstack([design, smoothing * curvature])
            found = nnls(
                stacked,
                np.pad(births * weights, (0, len(curvature))),
                maxiter=100 * len(self.state),
            )[0]
            used = np.sum(np.linalg.qr(stacked[:, found > 0])[0][: len(times)] ** 2)
            return (
                np.sum((design @ found - births * weights) ** 2)
                / max(len(times) - 1.4 * used, 1e-9) ** 2,
                found,
                smoothing,
            )

        trials = (
            [options["smoothing"]]
            if "smoothing" in options
            else np.geomspace(1e-5, 10, 37).tolist()
        )
        _, self.fertility, self.smoothing = min(map(solve, trials), key=lambda trial: trial[0])
        self.fitted = design @ self.fertility / weights
        if (empty := design.max(axis=0) < 1e-4 * design.max()).any():
            self.fertility = np.where(empty, np.nan, self.fertility)
            self._reasons["fertility"] = "hardly anyone had some of the states"
        self._notices.append(
            Notice(
                "smoothed",
                "The record fixes only a smooth outline of fertility, and least well where few "
                "parents were present.",
            )
        )

    def _tables(self) -> dict[str, Table]:
        return {
            "Fertility": columns_to_table({self.trait: self.state, "fertility": self.fertility})
        }


def _exposures(
    model: Model, times: Floats, births: Floats, count: int
) -> tuple[str, Floats, Floats]:
    """The trait, the knots, and by time the number of parents about each knot."""
    words = model.to_dict()
    sources = [name for name, stage in model.stages.items() if stage.produces]
    stage = model.stages[sources[0]] if len(sources) == 1 else None
    ranges = stage and ({"age": stage.ages} if stage.ages else {}) | dict(stage.state)
    if (
        stage is None
        or not ranges
        or len(ranges) > 1
        or len(stage.produces) > 1
        or not np.isfinite(list(ranges.values())).all()
    ):
        raise InputError(
            "stages",
            "one stage must produce one kind of offspring, and have one finite age or size",
            "Write the births with any rate; it is replaced.",
        )
    ((trait, (low, high)),), ((target, flow),) = (
        ranges.items(),
        words["stages"][sources[0]].pop("produces").items(),
    )
    if model.stages[target].immigration:
        raise InputError(
            f"stages.{target}.immigration", "the recorded births take its place", "Remove it."
        )
    knots = np.linspace(low, high, min(count, int(high - low) + 1) if stage.ages else count)
    words["stages"][target]["immigration"] = {
        **(flow if isinstance(flow, dict) else {}),
        "rate": "recorded_births",
    }
    words.setdefault("inputs", {})["recorded_births"] = {
        "times": times.tolist(),
        "values": births.tolist(),
    }
    width = float(knots[1] - knots[0])
    hats = {
        f"about_knot_{k}": f"total({sources[0]}, max(0, 1 - abs({trait} - {knot!r}) / {width!r}))"
        for k, knot in enumerate(knots.tolist())
    }
    words["define"] = words.get("define", {}) | hats
    return (
        trait,
        knots,
        predict(Model(**words, functions=model.functions), list(hats), times, 1e-3).T,
    )


def fit_fertility(
    model: Any,
    data: Any,
    *,
    knots: int = 21,
    smoothing: float | None = None,
    set: Mapping[str, Any] | None = None,
    initial: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Fertility:
    """Recover fertility by age or size from the columns time and births, which start at t = 0.

    knots: the number of states at which it is estimated.
    smoothing: the weight of the penalty on curvature; by default from cross-validation.
    """
    model = load(model, set=set, initial=initial)
    options = fields.read_keys(
        {"knots": knots, "smoothing": smoothing},
        {"knots": fields.counting, "smoothing": fields.positive},
    )
    if not 3 <= knots <= 100:
        raise InputError("knots", f"it is {knots}", "Give from 3 to 100.")
    table = DataTable.of(data, sheet=sheet, decimal=decimal, encoding=encoding)
    times, births = table.numbers(time_column(table, model)), table.numbers("births")
    kept = np.isfinite(times + births)
    times, births = times[kept], births[kept]
    if (
        len(times) < 5
        or times[0] != 0
        or (np.diff(times) <= 0).any()
        or births.min() < 0
        or not births.any()
    ):
        raise InputError(
            "data",
            "it needs five or more rising times from 0, and births that are not negative",
            "Give births per time unit, or per step.",
        )
    result = Fertility(model, times, births, options)
    if not kept.all():
        result._notices.append(
            Notice("left_out", f"{(~kept).sum()} rows have a gap, which is bridged by a line.")
        )
    return result
