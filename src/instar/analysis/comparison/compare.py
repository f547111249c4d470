"""The `compare` command: life table response experiments."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, Unpack

from instar.analysis.command import command
from instar.analysis.comparison.result import Comparison
from instar.analysis.result import by_names
from instar.errors import InputError
from instar.io.options import ModelLike, Reading
from instar.io.several import load_several, unpacked
from instar.lifecycle.groups.expansion import expanded
from instar.model import fields

_READERS = {
    "design": fields.one_of("fixed", "random"),
    "method": fields.one_of("classical", "exact"),
    "by": fields.one_of("entries", "parameters"),
    "order": fields.whole,
    "at": fields.real,
}


@command
def compare(
    *models: ModelLike | Iterable[ModelLike],
    design: Literal["fixed", "random"] = "fixed",
    method: Literal["classical", "exact"] = "classical",
    by: Literal["entries", "parameters"] | None = None,
    order: int | None = None,
    at: float | None = None,
    **reading: Unpack[Reading],
) -> Comparison:
    """A life table response experiment on two or more models with the same stages, or a list.

    design: "fixed" splits each model's difference in lambda from the first; "random" splits the
        variance of lambda among them all (dividing by n).
    method: "classical" uses sensitivities at the mean; "exact" recomputes lambda, and includes
        interactions of up to `order` terms (by default as many as are quick).
    by: "entries" of the matrix, or "parameters" (the default when only those differ).
    """
    sources = unpacked(models)
    if len(sources) < 2:
        raise InputError("compare", "it needs two or more models", "Give at least two.")
    given = {"design": design, "method": method, "by": by, "order": order, "at": at}
    options = fields.read_keys(given, _READERS)
    loaded = list(map(expanded, load_several(sources, reading)))
    if len(loaded) < 2:
        raise InputError(
            "compare",
            "it needs two or more models, and these files are the parts of one matrix",
            "Give the parts of each, as in U_1.csv F_1.csv U_2.csv F_2.csv.",
        )
    return Comparison(by_names(loaded), options)
