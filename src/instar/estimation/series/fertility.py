"""Fertility by age or size from a record of births, when mortality and growth are known.

The recorded births fix the population at every time, so they are linear in the unknown fertility.
With fertility f given at knots, and E(t, k) the number of parents about knot k,

    births(t) = sum over k of E(t, k) f(k).

That is ill posed. It is solved by non-negative least squares with a penalty on the second
differences of f (Tikhonov regularisation), whose weight comes from generalised cross-validation:
Golub, Heath and Wahba (1979), Technometrics 21, 215-223.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.optimize import nnls

from instar.analysis.command import command
from instar.analysis.result import Result, Table, columns_to_table
from instar.arrays import Floats
from instar.backends import series_at
from instar.errors import InputError, Notice
from instar.estimation.series.observations import observed_times
from instar.io.load import load_plain
from instar.io.options import ModelLike, TableLike
from instar.io.tables.data_table import DataTable
from instar.model import fields
from instar.model.from_matrices import Counts
from instar.model.model import Model

SMOOTHINGS = np.geomspace(1e-5, 10, 37).tolist()
"""The weights of the penalty among which cross-validation chooses."""
FREEDOM_COST = 1.4
"""Plain cross-validation, with a cost of 1 for each degree of freedom, often smooths too little."""
FEW_BIRTHS = 0.05
"""Errors are taken to be proportional to the births, down to this share of their median."""
FEW_PARENTS = 1e-4
"""Fertility is withheld at a knot whose exposure never reaches this share of the largest."""
EXPOSURE_RTOL = 1e-3


class Fertility(Result):
    """`fertility` at each `state`; and by `time`, the `births` and those `fitted`."""

    _command = "fit"
    _plain_keys = ("trait", "state", "fertility", "smoothing", "time", "births", "fitted")

    def __init__(
        self, model: Model, times: Floats, births: Floats, options: Mapping[str, Any]
    ) -> None:
        super().__init__([model], options)
        self.time = times
        self.births = births
        self.trait, self.state, exposures = _exposures(model, times, births, options["knots"])
        weights = 1 / np.maximum(births, FEW_BIRTHS * np.median(births[births > 0]))
        design = exposures * weights[:, None]
        smoothings = [options["smoothing"]] if "smoothing" in options else SMOOTHINGS
        trials = [_penalised_fit(design, births * weights, weight) for weight in smoothings]
        best = min(trials, key=lambda trial: trial.score)
        self.fertility = best.fertility
        self.smoothing = best.smoothing
        self.fitted = design @ self.fertility / weights
        is_empty = design.max(axis=0) < FEW_PARENTS * design.max()
        if is_empty.any():
            self.fertility = np.where(is_empty, np.nan, self.fertility)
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


class _Trial(NamedTuple):
    smoothing: float
    fertility: Floats
    score: float
    """By generalised cross-validation; lower is better."""


def _penalised_fit(design: Floats, births: Floats, smoothing: float) -> _Trial:
    times, knots = design.shape
    curvature = np.diff(np.eye(knots), 2, axis=0)
    curvature *= np.linalg.norm(design) / np.linalg.norm(curvature)  # so smoothing has no unit
    stacked = np.vstack([design, smoothing * curvature])
    fertility, _ = nnls(stacked, np.pad(births, (0, len(curvature))), maxiter=100 * knots)
    # The degrees of freedom are the trace of the hat matrix, over the knots that are not held at 0.
    basis, _ = np.linalg.qr(stacked[:, fertility > 0])
    freedom = np.sum(basis[:times] ** 2)
    freedom_left = max(times - FREEDOM_COST * freedom, 1e-9)
    squares = np.sum((design @ fertility - births) ** 2)
    return _Trial(smoothing, fertility, squares / freedom_left**2)


def _parents(model: Model) -> tuple[str, str, tuple[float, float]]:
    """The one stage that breeds, its one trait, and the range of that."""
    breeders = [name for name, stage in model.stages.items() if stage.produces]
    if len(breeders) == 1:
        stage = model.stages[breeders[0]]
        ranges: dict[str, tuple[float, float]] = dict(stage.state)
        if stage.ages:
            ranges["age"] = stage.ages
        if len(ranges) == 1 and len(stage.produces) == 1:
            [(trait, limits)] = ranges.items()
            if np.isfinite(limits).all():
                return breeders[0], trait, limits
    raise InputError(
        "stages",
        "one stage must produce one kind of offspring, and have one finite age or size",
        "Write the births with any rate; it is replaced.",
    )


def _exposures(
    model: Model, times: Floats, births: Floats, count: int
) -> tuple[str, Floats, Floats]:
    """The trait, the knots, and by time the number of parents about each knot.

    They come from a run in which the recorded births arrive as immigrants, in place of the model's.
    """
    parent, trait, (low, high) = _parents(model)
    words = model.to_dict()
    [(newborn, flow)] = words["stages"][parent].pop("produces").items()
    if model.stages[newborn].immigration:
        raise InputError(
            f"stages.{newborn}.immigration", "the recorded births take its place", "Remove it."
        )
    arrival = flow if isinstance(flow, dict) else {}
    words["stages"][newborn]["immigration"] = arrival | {"rate": "recorded_births"}
    record = {"times": times.tolist(), "values": births.tolist()}
    words.setdefault("inputs", {})["recorded_births"] = record

    if model.stages[parent].ages:
        count = min(count, int(high - low) + 1)
    knots = np.linspace(low, high, count)
    width = float(knots[1] - knots[0])
    # Fertility is linear between knots, so a parent is shared between the two nearest.
    totals = {
        f"about_knot_{k}": f"total({parent}, max(0, 1 - abs({trait} - {knot!r}) / {width!r}))"
        for k, knot in enumerate(knots.tolist())
    }
    words["define"] = words.get("define", {}) | totals
    driven = Model(**words, functions=model.functions)
    return trait, knots, series_at(driven, list(totals), times, EXPOSURE_RTOL).T


@command
def fit_fertility(
    model: ModelLike,
    data: TableLike,
    *,
    knots: int = 21,
    smoothing: float | None = None,
    set: Mapping[str, Any] | None = None,
    initial: Counts | None = None,
    sheet: str | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    encoding: str | None = None,
) -> Fertility:
    """Recover fertility by age or size from the columns time and births, which start at t = 0.

    knots: the number of states at which it is estimated.
    smoothing: the weight of the penalty on curvature; by default from cross-validation.
    """
    model = load_plain(model, set=set, initial=initial)
    options = fields.read_keys(
        {"knots": knots, "smoothing": smoothing},
        {"knots": fields.counting, "smoothing": fields.positive},
    )
    if not 3 <= knots <= 100:
        raise InputError("knots", f"it is {knots}", "Give from 3 to 100.")
    table = DataTable.of(data, sheet=sheet, decimal=decimal, encoding=encoding)
    times, clock, notices = observed_times(model, table, None)
    births = table.numbers("births")
    notices += table.unused([*clock, table.names[table.position("births")]])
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
    result._notices += notices
    if not kept.all():
        result._notices.append(
            Notice("left_out", f"{(~kept).sum()} rows have a gap, which is bridged by a line.")
        )
    return result
