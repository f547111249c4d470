"""The distributions of the expression language: their spellings, means and legal arguments."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from instar.errors import InputError
from instar.expressions.trees import ONE, Expr, call

# The first form of a family may be given by position unless the family is in _BY_KEYWORD,
# where R, SciPy and textbooks disagree about the order.
FORMS: dict[str, tuple[tuple[str, ...], ...]] = {
    "normal": (("mean", "sd"),),
    "lognormal": (("meanlog", "sdlog"), ("mean", "sd")),
    "gamma": (("mean", "sd"), ("shape", "scale"), ("shape", "rate"), ("mean", "shape")),
    "beta": (("mean", "sd"), ("a", "b"), ("alpha", "beta"), ("shape1", "shape2")),
    "exponential": (("mean",), ("rate",)),
    "uniform": (("low", "high"),),
    "student_t": (("location", "scale", "df"),),
    "skew_normal": (("location", "scale", "shape"),),
    "pdf": (("density",),),
    "choice": (("values", "weights"), ("values",)),
}
_BY_KEYWORD = ("gamma", "beta", "exponential")


def draw(family: str, positional: Sequence[Expr], keywords: Mapping[str, Expr]) -> Expr:
    """The node for a call such as gamma(mean=3, sd=1)."""
    forms = FORMS[family]
    given = dict(zip(forms[0], positional, strict=False)) | dict(keywords)
    complete = len(given) == len(positional) + len(keywords)
    if complete and not (positional and family in _BY_KEYWORD):
        for form in forms:
            if set(form) == set(given):
                return Expr("draw", [given[key] for key in form], (family, form))
    spellings = " or ".join(f"{family}({'=, '.join(form)}=)" for form in forms)
    raise InputError("", f"{family}() has the wrong arguments", f"Write {spellings}.")


def arguments(node: Expr) -> dict[str, Expr]:
    """A distribution's arguments in the first form of its family."""
    family, form = node.value
    given = dict(zip(form, node.args, strict=True))
    first, second = node.args[0], node.args[-1]
    if form == FORMS[family][0] or family == "choice":
        return given
    if family == "exponential":
        return {"mean": ONE / first}
    if family == "lognormal":
        variance = call("log1p", (second / first) ** 2)
        return {"meanlog": call("log", first) - variance / 2, "sdlog": call("sqrt", variance)}
    if family == "beta":
        centre = first / (first + second)
        return {"mean": centre, "sd": call("sqrt", centre * (ONE - centre) / (first + second + 1))}
    shape = given["shape"]  # only gamma is left
    if "mean" in given:
        centre = given["mean"]
    elif "scale" in given:
        centre = shape * given["scale"]
    else:
        centre = shape / given["rate"]
    return {"mean": centre, "sd": centre / call("sqrt", shape)}


def mean(node: Expr) -> Expr:
    """The mean of a distribution; any other expression is its own mean."""
    if node.op != "draw":
        return node
    family = node.value[0]
    given = arguments(node)
    if family == "lognormal":
        return call("exp", given["meanlog"] + given["sdlog"] ** 2 / 2)
    if family == "uniform":
        return (given["low"] + given["high"]) / 2
    if family == "choice":
        return call("average", *node.args)
    if family == "skew_normal":
        lean = given["shape"] / call("sqrt", given["shape"] ** 2 + 1)
        return given["location"] + given["scale"] * lean * math.sqrt(2 / math.pi)
    return given["location" if family == "student_t" else "mean"]


def requirements(node: Expr) -> list[tuple[Expr, str]]:
    """Conditions that a distribution's arguments must meet, each with its wording."""
    family = node.value[0]
    given = arguments(node)
    if family == "choice":  # its mean is NaN if the weights are wrong
        return [(call("lt", call("abs", mean(node)), float("inf")), "one weight >= 0 per value")]
    if family == "uniform":
        return [(call("le", given["low"], given["high"]), "low <= high")]
    needs = [(call("ge", given[key], 0), f"{key} >= 0") for key in ("sd", "sdlog") if key in given]
    needs += [
        (call("gt", given[key], least), f"{key} > {least}")
        for key, least in (("scale", 0), ("df", 1))
        if key in given
    ]
    if family in _BY_KEYWORD:
        needs.append((call("gt", given["mean"], 0), "mean > 0"))
    if family == "beta":
        most = given["mean"] * (ONE - given["mean"])
        needs.append((call("lt", given["sd"] ** 2, most), "sd^2 < mean * (1 - mean)"))
    return needs


def arrival_parts(arrival: Sequence[Expr]) -> list[Expr]:
    """The single numbers that make up values and distributions."""
    parts: list[Expr] = []
    for value in arrival:
        if value.op != "draw":
            parts.append(value)
        elif value.value[0] != "pdf":  # a density is a function, not a number
            parts += value.args
    numbers: list[Expr] = []
    for part in parts:
        if part.op == "list":
            numbers += part.args
        elif part.op != "array":
            numbers.append(part)
    return numbers
