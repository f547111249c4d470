"""What a formula implies beside its terms: the response on its left, and the sizes it can take."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import InputError
from instar.evaluation.evaluate import Program
from instar.expressions.trees import find, walk
from instar.model import fields

SIZE_MARGIN = 0.1
"""The model's range of sizes goes beyond the observed one by this share at each end."""
MARGIN_POINTS = 200
"""At so many sizes in each margin the formulas are tried."""
FEWEST_DIGITS = 4
_RESPONSE_ROLES = {
    "growth": ("size_next",),
    "recruit_size": ("size_next",),
    "seeds": ("seeds", "offspring"),
    "survival_after_flowering": ("survival",),
}
"""Where they differ from the rate's own name."""


def is_logged(rate: str, formula: str, columns: Mapping[str, str]) -> bool:
    """Whether the left side is the natural logarithm of the next size."""
    found = re.fullmatch(r"\s*(?:np\.)?log\(\s*(\w+)\s*\)\s*", formula.rpartition("~")[0])
    if not found or rate not in ("growth", "recruit_size"):
        return False
    # Beside log_size, size_next is another column, and the logarithm would be taken twice.
    if columns["size"].casefold().startswith(("log", "ln")):
        return False
    return found[1] in ("size_next", "z_next", "z1", columns.get("size_next"))


def right_side(rate: str, formula: str, columns: Mapping[str, str]) -> str:
    """The terms of a formula, with z for the size. A left side has to name what the rate is fitted
    to anyway, or its logarithm."""
    left, _, right = (side.strip() for side in formula.rpartition("~"))
    roles = _RESPONSE_ROLES.get(rate, (rate,))
    names = {"", rate, *roles, *(columns.get(role, "") for role in roles)}
    if "size_next" in roles:
        names |= {"z_next", "z1"}
    if left in names or is_logged(rate, formula, columns):
        # For a recruit, the heading of the size could be meant as its own or as its parent's.
        if rate == "recruit_size":
            return right
        return re.sub(rf"(?<![\w.]){re.escape(columns['size'])}(?![\w(])", "z", right)
    if "size_next" in roles:
        remedy = "Write size_next or log(size_next). For another scale, transform both columns."
    else:
        remedy = f"Leave out the left side, and choose the column with --column {roles[0]}=HEADING."
    cause = f"its left side is {left}, but {rate} is fitted to {columns.get(roles[0], roles[0])}"
    raise InputError(f"formula for {rate}", cause, remedy)


def size_range(sizes: Floats, rates: Iterable[str]) -> list[float]:
    """The observed sizes with a margin, which stops halfway to any size that a rate cannot take."""
    rates = list(rates)
    sizes = sizes[np.isfinite(sizes)]
    smallest, largest = sizes.min(), sizes.max()
    # 0 is the usual pole, which no grid would hit by chance.
    within = np.append(sizes, 0) if smallest < 0 < largest else sizes
    if len(impossible := within[~_are_defined(rates, within)]):
        raise InputError(
            "formulas",
            f"one has no value at the size {impossible[0]:g}, within the range of the data",
            "Use a term that has, such as log(z + 1), or correct the size.",
        )
    margin = SIZE_MARGIN * (largest - smallest)
    return [_end(rates, smallest, -margin), _end(rates, largest, margin)]


def _end(rates: list[str], observed: float, margin: float) -> float:
    shares = np.linspace(0, 1, MARGIN_POINTS + 1)
    sizes = observed + margin * shares
    if sizes.min() < 0 < sizes.max():
        sizes = np.insert(sizes, np.searchsorted(shares, -observed / margin), 0)
    is_defined = _are_defined(rates, sizes)
    end = sizes[-1]
    if not is_defined.all():
        first = int(is_defined.argmin())
        edge = 0 if sizes[first] == 0 else sizes[first - 1]
        end = (observed + edge) / 2
    # Rounding must not use up the margin, as it would for sizes that differ in their fifth digit.
    digits = FEWEST_DIGITS
    while abs(float(f"{end:.{digits}g}") - end) > abs(end - observed) / 4:
        digits += 1
    return float(f"{end:.{digits}g}")


def _are_defined(rates: list[str], sizes: Floats) -> Mask:
    """Whether every part of the rates that depends on the size alone is finite."""
    size = fields.expression("z")
    parts = [
        node
        for node in walk(map(fields.expression, rates))
        if node.op != "list" and find([node], "name") == [size]
    ]
    is_defined = np.ones(len(sizes), dtype=bool)
    for values in Program(parts, {size: sizes})({}):
        is_defined &= np.isfinite(values)
    return is_defined
