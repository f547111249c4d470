"""The choice of a regression for a formula and a family."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from instar.errors import InputError, listing, located, suggest
from instar.estimation.census.regression.families import FAMILIES
from instar.estimation.census.regression.formula import (
    spline_calls,
    split_random,
    without_zero_part,
)
from instar.estimation.census.regression.glm import LINKS, Regression
from instar.estimation.census.regression.mixed import MixedRegression


def is_ordinary(family: str, formula: str) -> bool:
    return family in LINKS and not split_random(formula)[1] and not spline_calls(formula)


def fit_regression(rate: str, family: str, formula: str, *data: Any, **options: Any) -> Regression:
    """The arguments are those of `Regression`."""
    with located(f"formula for {rate}"):
        if family.startswith("zero-inflated"):
            formula = without_zero_part(formula)
        kind = Regression if is_ordinary(family, formula) else MixedRegression
    return kind(rate, family, formula, *data, **options)


def chosen_families(
    defaults: Mapping[str, str], given: Mapping[str, str], formulas: Mapping[str, str]
) -> dict[str, str]:
    """The family of each rate. Another may replace the default if it has the same link."""
    families = dict(defaults)
    for rate, written in given.items():
        if rate not in defaults:
            remedy = suggest(rate, defaults, "rates")
            raise InputError("families", f"there is no rate {rate!r}", remedy)
        name = "gaussian" if written == "normal" else written.replace("_", "-")
        allowed = [key for key, family in FAMILIES.items() if family.ordinary == defaults[rate]]
        if name not in allowed:
            cause = f"{rate} cannot have the family {written!r}"
            raise InputError("families", cause, f"It can have {listing(allowed)}.")
        if name != "gaussian" and f"{rate}_variance" in formulas:
            cause = f"{rate}_variance has a formula, which only the normal family can follow"
            raise InputError("families", cause, "Drop one of the two.")
        families[rate] = name
    return families
