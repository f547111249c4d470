"""The parts of a formula that patsy does not read: lme4's (1|year), splines, and R's spellings."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

from instar.errors import InputError
from instar.estimation.census.regression.splines import DEFAULT_SIZES, SIZE_KEYWORDS, SplineCall

_SPLINE = re.compile(rf"(?<![\w.])({'|'.join(SIZE_KEYWORDS)})\s*\(")
_SMOOTHS = {("'tp'", True): "tp", ("'cr'", True): "s", ("'cr'", False): "cr"}
"""The kind of an s(), by its basis and whether it is penalised."""
_GROUP = re.compile(r"\w+([:/]\w+)*")


class RandomTerm(NamedTuple):
    formula: str
    """What varies, such as 1 or z."""
    columns: tuple[str, ...]
    """Each combination of their values is a level."""
    is_correlated: bool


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


def in_patsy_words(formula: str) -> str:
    """With R's spellings replaced."""
    formula = re.sub(r"\b(splines|mgcv|stats)::", "", formula)
    formula = re.sub(r"(?<![\w.])(as\.)?factor\(\s*(\w+)\s*\)", r"C(\2)", formula)
    depths = dict(_depths(formula))

    def power(found: re.Match[str]) -> str:
        """(a + b)^2 crosses terms. z^2 is the square, where R and patsy would drop the power."""
        if depths[found.start()] > 0:
            return found[0]
        base = formula[: found.start()].rstrip()
        last_outside = max((k for k in range(len(base) - 1) if depths[k] == 0), default=-1)
        is_call = re.search(r"\w\s*$", base[: last_outside + 1])
        is_sum = base.endswith(")") and not is_call and "+" in base[last_outside + 1 :]
        return "**" if is_sum else "^"  # patsy leaves ^ to the factor's own expression

    return re.sub(r"\*\*|\^", power, formula)


def without_zero_part(formula: str) -> str:
    """In pscl's z | 1, the terms after the bar are those of the extra zeros."""
    bars = [k for k, depth in _depths(formula) if depth == 0 and formula[k] == "|"]
    if not bars:
        return formula
    if formula[bars[0] + 1 :].strip() != "1":
        remedy = "For zeros that depend on size, add a column flowering that is 0 for no seeds."
        raise InputError("", "the share of extra zeros can only be constant", remedy)
    return formula[: bars[0]].strip()


def split_random(formula: str) -> tuple[str, list[RandomTerm]]:
    """The fixed part of a formula, and its random terms."""
    fixed = []
    random = []
    for summand in summands(in_patsy_words(formula)):
        if as_smooth := re.fullmatch(r"s\(\s*(\w+)\s*,\s*bs\s*=\s*['\"]re['\"]\s*\)", summand):
            random.append(RandomTerm("1", (as_smooth[1],), True))
        elif "|" in summand:
            random += _random_terms(summand)
        else:
            fixed.append(summand)
    return " + ".join(fixed) if fixed else "1", random


def _random_terms(written: str) -> list[RandomTerm]:
    parts = re.fullmatch(r"\(([^|]+)(\|\|?)([^|]+)\)", written)
    group = re.sub(r"\bC\((\w+)\)", r"\1", parts[3].replace(" ", "")) if parts else ""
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
    if kind == "poly":
        options.pop("raw", None)  # the curve is the same either way
    knots: tuple[float, ...] = ()
    if kind in ("ns", "bs") and "knots" in options and not sizes:
        try:
            knots = tuple(sorted(map(float, options.pop("knots").strip("c()[]").split(","))))
        except ValueError:
            raise refusal from None
    sizes = sizes or [str(DEFAULT_SIZES[kind] + len(knots))]
    if kind == "s":
        basis = options.pop("bs", "'tp'")
        is_penalised = options.pop("fx", "FALSE") in ("FALSE", "F", "False")
        if (basis, is_penalised) not in _SMOOTHS:
            raise refusal
        kind = _SMOOTHS[basis, is_penalised]
    if options or len(sizes) != 1 or not sizes[0].isdecimal():
        raise refusal
    variable = ast.unparse(call.args[0])
    if not isinstance(call.args[0], ast.Name | ast.Call):
        variable = f"I({variable})"
    return SplineCall(written, kind, variable, int(sizes[0]), knots)
