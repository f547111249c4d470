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
_LINK_OF_MODEL = {
    **dict.fromkeys(("OLS", "WLS", "GLS", "RLM"), "identity"),
    "Logit": "logit",
    "Probit": "probit",
    "Poisson": "log",
    "NegativeBinomial": "log",
}


def factor_text(code: str) -> str:
    """From a factor of a formula, such as np.log(z) or I(z ** 2)."""
    return re.sub(r"\bI\(", "(", re.sub(r"\b(np|numpy)\.", "", code))


def is_fitted(value: object) -> bool:
    return hasattr(value, "params") and hasattr(getattr(value, "model", None), "exog_names")


def fitted_text(result: Any) -> str:
    """The mean that a statsmodels result predicts. Its covariates must be names of the model."""
    model = result.model
    kind = type(model).__name__
    link = _LINK_OF_MODEL.get(kind)
    if link is None and hasattr(model, "family"):
        link = type(model.family.link).__name__.lower()
    has_offset = any(getattr(model, key, None) is not None for key in ("offset", "exposure"))
    if link not in INVERSE_LINKS or has_offset:
        cause = f"this {kind} regression cannot be written as a rate"
        raise InputError("", cause, "Use a GLM with a usual link and no offset.")
    # Parameters beyond the design's columns, such as a dispersion, are no part of the mean.
    names = model.exog_names[: model.exog.shape[1]]
    terms = [_term_text(name, value) for name, value in zip(names, result.params, strict=False)]
    return INVERSE_LINKS[link].format(" + ".join(terms))


def _term_text(name: str, coefficient: float) -> str:
    if "[" in name:
        cause = f"the term {name} is categorical or a spline"
        raise InputError("", cause, "Use build, or write the rate as an expression.")
    codes = [] if name in ("Intercept", "const") else name.split(":")
    return " * ".join([repr(float(coefficient)), *(f"({factor_text(code)})" for code in codes)])
