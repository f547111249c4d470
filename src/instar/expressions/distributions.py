"""The distributions of the expression language: their spellings, means and legal arguments.

`algebra.py` reduces whatever is written to a `draw` node of one of two kinds:

- A family's own arguments, followed by any `CHANGES`. It is offset + factor * X, on the condition
  that the result lies from `least` to `most`. With `where`, it is drawn only where that holds, and
  elsewhere its arguments may be impossible.
- `either`: a condition, and two values or distributions. Engines meet it only with a condition on
  parameters.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

from instar.errors import InputError
from instar.expressions.trees import ONE, Expr, call, find, fold, number
from instar.expressions.vocabulary import CHANGING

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
CHANGES = ("offset", "factor", "least", "most", "where")
TRUNCATED = "truncated"
"""It is looked up after a model's own functions, so the name is not reserved."""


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


def choice(values: Sequence[Expr], weights: Sequence[Expr]) -> Expr:
    return draw("choice", [Expr("list", values), Expr("list", weights)], {})


def either(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    return Expr("draw", [condition, then, otherwise], ("either", ("if", "then", "else")))


def family_of(node: Expr) -> str:
    """Empty for anything but a distribution."""
    return node.value[0] if node.op == "draw" else ""


def changes(node: Expr) -> dict[str, Expr]:
    return {key: arg for key, arg in zip(node.value[1], node.args, strict=True) if key in CHANGES}


def changed(node: Expr, new: Mapping[str, Expr]) -> Expr:
    """With these changes in place of any that it had."""
    family, form = node.value
    given = {key: arg for key, arg in zip(form, node.args, strict=True) if key not in CHANGES}
    given |= {key: new[key] for key in CHANGES if key in new}
    return Expr("draw", given.values(), (family, tuple(given)))


def plain(node: Expr) -> Expr:
    return changed(node, {})


def used_where(node: Expr, condition: Expr) -> Expr:
    return changed(node, changes(node) | {"where": condition})


def is_truncated(node: Expr) -> bool:
    return not changes(node).keys().isdisjoint(("least", "most"))


def is_fixed(bound: Expr) -> bool:
    """Whether it is the same for everyone, throughout a run."""
    return not find([bound], *CHANGING, "trait", "own", "new")


def branches(node: Expr) -> list[tuple[Expr, Expr]]:
    """The values and distributions that it chooses among, each after its condition, of 1 or 0."""
    if family_of(node) != "either":
        return [(ONE, node)]
    condition, then, otherwise = node.args
    sides = ((call("if", condition, 1, 0), then), (call("if", condition, 0, 1), otherwise))
    return [
        (outer if inner is ONE else call("and", outer, inner), own)
        for outer, side in sides
        for inner, own in branches(side)
    ]


def as_words(node: Expr) -> Expr:
    """A distribution in the words that a user would write."""
    if family_of(node) == "either":
        return call("if", *node.args)
    given = changes(node)
    found = given["factor"] * plain(node) if "factor" in given else plain(node)
    if "offset" in given:
        found = given["offset"] + found
    if is_truncated(node):
        bounds = given.get("least", number(-math.inf)), given.get("most", number(math.inf))
        found = Expr("call", [found, *bounds], TRUNCATED)
    return found


def arguments(node: Expr) -> dict[str, Expr]:
    """A distribution's arguments in the first form of its family, and its changes. In place of
    `where` comes `usable`, which is 1 wherever it is drawn or its arguments are possible."""
    given = changes(node)
    found = _own_arguments(plain(node) if given else node) | given
    if "where" in given:
        where = found.pop("where")
        tests = [condition for condition, _ in requirements(changed(node, found))]
        tests += [call("eq", value, value) for value in found.values()]  # which NaN fails
        found["usable"] = call("or", where, functools.reduce(Expr.__mul__, tests))
    return found


def _own_arguments(node: Expr) -> dict[str, Expr]:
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


def family_mean(node: Expr) -> Expr:
    """The mean of one family, before any changes. `laws.mean` has that of any distribution."""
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
    given = changes(node)
    needs = _own_requirements(plain(node))
    if "least" in given and "most" in given:
        needs.append((call("lt", given["least"], given["most"]), "low < high"))
    if "where" in given:
        return [(call("if", given["where"], need, 1), wording) for need, wording in needs]
    return needs


def _own_requirements(node: Expr) -> list[tuple[Expr, str]]:
    family = node.value[0]
    given = arguments(node)
    if family == "choice":  # its mean is NaN if the weights are wrong
        return [
            (call("lt", call("abs", family_mean(node)), float("inf")), "one weight >= 0 per value")
        ]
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
        elif value.value[0] == "either":
            parts += arrival_parts(value.args)
        elif value.value[0] != "pdf":  # a density is a function, not a number
            parts += value.args
    numbers: list[Expr] = []
    for part in parts:
        if part.op == "list":
            numbers += part.args
        elif part.op != "array":
            numbers.append(part)
    return [own for part in numbers for own in _known_parts(part)]


@functools.lru_cache(maxsize=1024)
def _known_parts(value: Expr) -> tuple[Expr, ...]:
    """Itself; or if it waits for a new trait to be drawn, its largest parts that do not."""
    waits: dict[Expr, bool] = fold([value], lambda node, args: node.op == "new" or any(args))
    if not waits[value]:
        return (value,)
    parts = (arg for node in waits if waits[node] for arg in node.args if not waits[arg])
    return tuple(arrival_parts(list(parts)))
