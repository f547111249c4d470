"""The `compare` command: life table response experiments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Unpack

from instar.analysis.comparison.result import Comparison
from instar.errors import InputError
from instar.io.load import load
from instar.io.options import Reading
from instar.model import fields
from instar.model.model import Model


def compare(
    *models: Any,
    design: str = "fixed",
    method: str = "classical",
    by: str | None = None,
    order: int | None = None,
    at: float | None = None,
    **reading: Unpack[Reading],
) -> Comparison:
    """A life table response experiment on two or more models with the same stages.

    design: "fixed" splits each model's difference in lambda from the first; "random" splits the
        variance of lambda among them all (dividing by n).
    method: "classical" uses sensitivities at the mean; "exact" recomputes lambda, and includes
        interactions of up to `order` terms (by default as many as are quick).
    by: "entries" of the matrix, or "parameters" (the default when only those differ).
    """
    sources: Sequence[Any] = (
        models[0] if len(models) == 1 and isinstance(models[0], list | tuple) else models
    )
    if len(sources) < 2:
        raise InputError("compare", "it needs two or more models", "Give at least two.")
    options = fields.read_keys(
        {"design": design, "method": method, "by": by, "order": order, "at": at},
        {
            "design": fields.one_of("fixed", "random"),
            "method": fields.one_of("classical", "exact"),
            "by": fields.one_of("entries", "parameters"),
            "order": fields.whole,
            "at": fields.real,
        },
    )
    return Comparison(named([load(source, **reading) for source in sources]), options)


def named(models: Sequence[Model]) -> dict[str, Model]:
    """The models by their names, numbered where those do not tell them apart."""
    names = [model.name for model in models]
    if "" in names or len(set(names)) < len(names):
        names = [f"{name or 'model'} {position}" for position, name in enumerate(names, 1)]
    return dict(zip(names, models, strict=True))
