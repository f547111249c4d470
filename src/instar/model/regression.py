"""Regressions as expressions."""

from __future__ import annotations

import re
from typing import Any

from instar.errors import InputError

INVERSE_LINKS = {
    "identity": "{}",
    "log": "exp({})",
    "logit": "logistic({})",
    "probit": "(0.5 + 0.5 * erf(({}) / sqrt(2)))",
    "cloglog": "(1 - exp(-exp({})))",
    "inversepower": "1 / ({})",
    "sqrt": "({}) ** 2",
}
_LINK_OF_MODEL = {"Logit": "logit", "Probit": "probit", "Poisson": "log", "NegativeBinomial": "log"}


def factor_text(code: str) -> str:
    """From a factor of a formula, such as np.log(z) or I(z ** 2)."""
    return re.sub(r"\bI\(", "(", re.sub(r"\b(np|numpy)\.", "", code))


def is_fitted(value: object) -> bool:
    return hasattr(value, "params") and hasattr(getattr(value, "model", None), "exog_names")


def fitted_text(result: Any) -> str:
    """The mean that a statsmodels result predicts. Its covariates must be names of the model."""
    model, kind = result.model, type(result.model).__name__
    link = (
        type(model.family.link).__name__.lower()
        if hasattr(model, "family")
        else _LINK_OF_MODEL.get(kind)
    )
    link = "identity" if kind in ("OLS", "WLS", "GLS", "RLM") else link
    offsets = (getattr(model, key, None) for key in ("offset", "exposure"))
    if link not in INVERSE_LINKS or any(offset is not None for offset in offsets):
        raise InputError(
            "",
            f"this {kind} regression cannot be written as a rate",
            "Use a GLM with a usual link and no offset.",
        )
    terms = []
    for name, value in list(zip(model.exog_names, result.params, strict=True))[
        : model.exog.shape[1]
    ]:
        if "[" in name:
            raise InputError(
                "",
                f"the term {name} is categorical or a spline",
                "Use build, or write the rate as an expression.",
            )
        factors = (
            []
            if name in ("Intercept", "const")
            else [f"({factor_text(code)})" for code in name.split(":")]
        )
        terms.append(" * ".join([repr(float(value)), *factors]))
    return INVERSE_LINKS[link].format(" + ".join(terms))
