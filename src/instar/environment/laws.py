"""The distributions of the expression language as SciPy's, for quantiles and densities."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.errors import InputError
from instar.evaluation.evaluate import Known, Program, evaluate
from instar.evaluation.operations import Value
from instar.expressions import distributions
from instar.expressions.trees import ONE, ZERO, Expr, call


class Points(NamedTuple):
    """A distribution that sits on a few values, or on one."""

    values: list[Value]
    weights: list[Value]


def chosen(node: Expr, value_of: Callable[[Expr], Value]) -> Expr:
    """The branch that the parameters pick, if it is chosen by a condition."""
    while distributions.family_of(node) == "either":
        condition = value_of(node.args[0])
        if np.isnan(condition):
            cause = "the condition that chooses a distribution is not a number"
            raise InputError("", cause, "Look for 0 / 0, or the log or root of a negative number.")
        node = node.args[1 if condition else 2]
    return node


def law(node: Expr, known: Known) -> Any:
    """A frozen SciPy distribution or one derived from it, whose arguments may be arrays; or
    `Points`."""
    node = chosen(node, functools.partial(evaluate, known=known))
    if node.op != "draw":
        return Points(Program([node], known)({}), [1.0])
    arguments = distributions.arguments(node)
    values = Program(arguments.values(), known)({})
    return law_from(node.value[0], dict(zip(arguments, values, strict=True)))


def law_from(family: str, given: Mapping[str, Value]) -> Any:
    """The same, from arguments in the first form of their family, and any changes."""
    if "usable" in given:
        is_usable = np.ravel(given["usable"] == 1)
        if not is_usable.any():
            return Points([np.float64(0)], [1.0])
        # Nobody draws from the impossible arguments, so any possible ones can stand in for them.
        given = {
            key: np.where(is_usable, value, value[is_usable.argmax()]) if np.ndim(value) else value
            for key, value in given.items()
        }
    found = _of_family(family, given)
    if "offset" in given or "factor" in given:
        found = _affine(found, given.get("offset", 0.0), given.get("factor", 1.0))
    if "least" in given or "most" in given:
        found = _truncated(found, family, given)
    return found


def _affine(base: Any, offset: Value, factor: Value) -> Any:
    if isinstance(base, Points):
        return Points([offset + factor * value for value in base.values], base.weights)
    if np.all(factor == 0):
        return Points([offset + factor], [1.0])
    from instar.environment.derived import Affine

    return Affine(base, offset, factor)


def _truncated(base: Any, family: str, given: Mapping[str, Value]) -> Any:
    from instar.environment.derived import Truncated, TruncatedNormal

    low, high = given.get("least", -np.inf), given.get("most", np.inf)
    if isinstance(base, Points):
        found: Any = base
        is_empty = (base.values[0] < low) | (base.values[0] > high)
    else:
        is_normal = family == "normal"
        found = (
            TruncatedNormal(given["mean"], given["sd"], low, high)
            if is_normal
            else Truncated(base, low, high)
        )
        is_empty = ~(found.log_chance > -np.inf)
    if np.any(is_empty):
        cause = f"a truncated {family} distribution has no chance between its bounds"
        raise InputError("", cause, "Widen them, and check its arguments.")
    return found


def _of_family(family: str, given: Mapping[str, Value]) -> Any:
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


def mean(node: Expr) -> Expr:
    """Of a bound distribution; any other expression is its own mean."""
    if node.op != "draw":
        return node
    if node.value[0] == "either":
        return call("if", node.args[0], *map(mean, node.args[1:]))
    given = distributions.arguments(node)
    if distributions.is_truncated(node):
        return Expr("python", given.values(), _TruncatedMean(node.value[0], tuple(given)))
    return given.get("offset", ZERO) + given.get("factor", ONE) * distributions.family_mean(node)


@dataclass(frozen=True)
class _TruncatedMean:
    """A function of the arguments, for the expression language has no incomplete gamma or beta."""

    family: str
    keys: tuple[str, ...]

    def __call__(self, *values: float) -> float:
        return _mean_of(self.family, tuple(zip(self.keys, values, strict=True)))


@functools.lru_cache(maxsize=256)
def _mean_of(family: str, given: tuple[tuple[str, float], ...]) -> float:
    found = law_from(family, {key: np.float64(value) for key, value in given})
    return float(found.values[0] if isinstance(found, Points) else found.mean())


def is_derived(law: Any) -> bool:
    """Whether it is shifted, scaled or truncated. This does not import the slow scipy.stats."""
    return hasattr(law, "base")


def is_bounded_above(node: Expr) -> bool:
    """Whether a value or a distribution is so whatever its arguments."""
    if distributions.family_of(node) == "either":
        return all(map(is_bounded_above, node.args[1:]))
    if distributions.family_of(node) in ("", "choice", "uniform", "beta"):
        return True
    return "most" in distributions.changes(node)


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
