"""The distributions of the expression language as SciPy's, for quantiles and densities."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.operations import Value
from instar.expressions import distributions
from instar.expressions.trees import Expr


class Points(NamedTuple):
    """A distribution that sits on a few values, or on one."""

    values: list[Value]
    weights: list[Value]


def law(node: Expr, known: Known) -> Any:
    """A frozen SciPy distribution, whose arguments may be arrays; or `Points`."""
    if node.op != "draw":
        return Points(Program([node], known)({}), [1.0])
    arguments = distributions.arguments(node)
    values = Program(arguments.values(), known)({})
    return law_from(node.value[0], dict(zip(arguments, values, strict=True)))


def law_from(family: str, given: Mapping[str, Value]) -> Any:
    """The same, from arguments in the first form of their family."""
    if family == "choice":
        weights = given.get("weights", np.ones(len(given["values"])))
        return Points(list(given["values"]), [weight / sum(weights) for weight in weights])
    if family == "uniform":
        spread = given["high"] - given["low"]
    else:
        spread = given.get("sd", given.get("sdlog", 1))
    if np.all(spread == 0):  # which SciPy does not allow
        if family == "lognormal":
            return Points([np.exp(given["meanlog"])], [1.0])
        return Points([given["low" if family == "uniform" else "mean"]], [1.0])
    from scipy import stats

    match family:
        case "normal":
            return stats.norm(given["mean"], spread)
        case "lognormal":
            return stats.lognorm(spread, scale=np.exp(given["meanlog"]))
        case "gamma":
            return stats.gamma((given["mean"] / spread) ** 2, scale=spread**2 / given["mean"])
        case "beta":
            size = given["mean"] * (1 - given["mean"]) / spread**2 - 1
            return stats.beta(given["mean"] * size, (1 - given["mean"]) * size)
        case "student_t":
            return stats.t(given["df"], given["location"], given["scale"])
        case "skew_normal":
            from instar.environment.skew_normal import skew_normal

            return skew_normal(given["shape"], given["location"], given["scale"])
        case "exponential":
            return stats.expon(scale=given["mean"])
    return stats.uniform(given["low"], spread)


def graded_quantiles(distribution: Any, count: int = 24, deepest: int = 14) -> Floats:
    """Points that split a distribution into pieces over which its density is smooth: `count` of
    equal chance, and ever rarer ones in each tail, down to a chance of 10^-deepest."""
    tails = 10.0 ** -np.arange(1.5, deepest, 0.25)
    middle = np.linspace(0, 1, count + 1)
    points = np.concatenate([distribution.ppf(np.append(tails, middle)), distribution.isf(tails)])
    return np.unique(points[np.isfinite(points)])


def gauss_panels(edges: Floats, points: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights, a row for each interval between the edges."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (nodes + 1), half * weights


def between(points: Floats, values: Floats) -> tuple[Ints, Floats]:
    """The point below each value, and the share that belongs to the point above."""
    cell = np.clip(points.searchsorted(values) - 1, 0, len(points) - 2)
    return cell, np.clip((values - points[cell]) / (points[cell + 1] - points[cell]), 0, 1)
