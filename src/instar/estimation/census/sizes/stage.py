"""The fitted rates of a census of sizes, written as the keys of a model's stage."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from instar.estimation.census.regression.glm import Regression
from instar.estimation.census.sizes.events import Events
from instar.estimation.census.sizes.formulas import size_range

LEAST_INITIAL_SD = 0.01
"""As a share of the range of sizes."""


class Rates(NamedTuple):
    regressions: Mapping[str, Regression]
    logged: Collection[str]
    """Those that were fitted to the logarithm of the next size."""
    has_establishment: bool

    def distribution(self, rate: str, sd: str) -> str:
        if rate in self.logged:
            return f"lognormal({rate}, {sd})"
        return self.regressions[rate].distribution(sd)


def size_stage(frame: pd.DataFrame, rates: Rates, events: Events) -> dict[str, Any]:
    sizes = frame[["size", "size_next"]].to_numpy().ravel()
    texts = [fit.text for fit in rates.regressions.values()]
    if rates.logged and np.nanmin(sizes) > 0:
        texts.append("log(z)")  # which keeps the range above 0
    low, high = size_range(sizes, texts)
    spread = "sqrt(growth_variance)" if "growth_variance" in rates.regressions else "growth_sd"
    return {
        "state": {"z": [low, high]},
        **events.flows(rates.distribution("growth", spread), _births(rates)),
        "initial": _first_census(frame, rates, least_sd=LEAST_INITIAL_SD * (high - low)),
    }


def _births(rates: Rates) -> dict[str, Any] | None:
    if "recruit_size" not in rates.regressions:
        return None
    seeds = rates.regressions.get("seeds")
    factors = ["seeds"] if seeds else []
    if rates.has_establishment:
        factors.append("establishment")
    size = rates.distribution("recruit_size", "recruit_size_sd")
    return {"rate": " * ".join(factors), "z": size, **(seeds.litter if seeds else {})}


def _first_census(frame: pd.DataFrame, rates: Rates, least_sd: float) -> dict[str, Any]:
    present = frame["size"].notna()
    if "year" in frame:
        present &= frame["year"] == frame["year"].min()
    sizes = frame["size"][present].to_numpy()
    if "growth" in rates.logged and (sizes > 0).all():
        logs = np.log(sizes)
        sd = max(logs.std(), LEAST_INITIAL_SD)
        return {"count": len(sizes), "z": f"lognormal({logs.mean():.4g}, {sd:.4g})"}
    sd = max(sizes.std(), least_sd)
    return {"count": len(sizes), "z": f"normal({sizes.mean():.4g}, {sd:.4g})"}
