"""The parts of a formula that patsy does not read: lme4's (1|year), and splines."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

from instar.errors import InputError
from instar.estimation.census.regression.splines import DEFAULT_KNOTS, SIZE_KEYWORDS

_SPLINE = re.compile(rf"(?<![\w.])({'|'.join(SIZE_KEYWORDS)})\s*\(")
_GROUP = re.compile(r"\w+([:/]\w+)*")


class RandomTerm(NamedTuple):
    formula: str
    """What varies, such as 1 or z."""
    columns: tuple[str, ...]
    """Each combination of their values is a level."""
    is_correlated: bool


class SplineCall(NamedTuple):
    written: str
    kind: str
    variable: str
    size: int


def summands(formula: str) -> list[str]:
    """The formula, cut at each + that is outside all brackets."""
    cuts = [k for k, depth in _depths(formula) if depth == 0 and formula[k] == "+"]
    starts = [0, *(cut + 1 for cut in cuts)]
    return [formula[a:b].strip() for a, b in zip(starts, [*cuts, None], strict=True)]


def _depths(text: str) -> Iterator[tuple[int, int]]:
    """Each position, with the number of brackets that are open after it."""
    depth = 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        yield position, depth


def split_random(formula: str) -> tuple[str, list[RandomTerm]]:
    """The fixed part of a formula, and its random terms."""
    fixed = []
    random = []
    for summand in summands(formula):
        if as_smooth := re.fullmatch(r"s\(\s*(\w+)\s*,\s*bs\s*=\s*['\"]re['\"]\s*\)", summand):
            random.append(RandomTerm("1", (as_smooth[1],), True))
        elif "|" in summand:
            random += _random_terms(summand)
        else:
            fixed.append(summand)
    return " + ".join(fixed) if fixed else "1", random


def _random_terms(written: str) -> list[RandomTerm]:
    parts = re.fullmatch(r"\(([^|]+)(\|\|?)([^|]+)\)", written)
    group = parts[3].replace(" ", "") if parts else ""
    if not parts or not _GROUP.fullmatch(group):
        cause = f"{written} is no random effect"
        raise InputError("", cause, "Add one as in z + (1|year), (z|year) or (1|site/plot).")
    nested = group.split("/")
    return [
        RandomTerm(parts[1], tuple(":".join(nested[: depth + 1]).split(":")), parts[2] == "|")
        for depth in range(len(nested))
    ]


def spline_calls(formula: str) -> list[SplineCall]:
    calls = []
    for found in _SPLINE.finditer(formula):
        rest = formula[found.end() - 1 :]
        length = next((k + 1 for k, depth in _depths(rest) if depth == 0), len(rest))
        calls.append(_read_call(found[1], formula[found.start() : found.end() - 1 + length]))
    return list(dict.fromkeys(calls))


def _read_call(kind: str, written: str) -> SplineCall:
    keyword = SIZE_KEYWORDS[kind]
    refusal = InputError("", f"{written} is not understood", f"Write {kind}(z, {keyword}=4).")
    try:
        call = ast.parse(written.replace("^", "**"), mode="eval").body
    except SyntaxError:
        raise refusal from None
    if not isinstance(call, ast.Call) or not call.args:
        raise refusal
    options = {option.arg: ast.unparse(option.value) for option in call.keywords}
    sizes = [ast.unparse(size) for size in call.args[1:]]
    if keyword in options:
        sizes.append(options.pop(keyword))
    if kind == "s" and not sizes:
        sizes = [str(DEFAULT_KNOTS)]
    is_plain = not options or (kind == "s" and options == {"bs": "'cr'"})
    if not is_plain or len(sizes) != 1 or not sizes[0].isdecimal():
        raise refusal
    variable = ast.unparse(call.args[0])
    is_atom = isinstance(call.args[0], ast.Name | ast.Call)
    return SplineCall(written, kind, variable if is_atom else f"I({variable})", int(sizes[0]))
