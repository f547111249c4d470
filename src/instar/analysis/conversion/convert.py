"""The `convert` command."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Unpack

from instar.analysis.conversion.collapse import collapsed
from instar.analysis.conversion.result import FORM_BY_ENDING, Conversion
from instar.analysis.result import check_ending
from instar.discrete.demography.merge import Merge, merged
from instar.errors import located
from instar.io.files import PathLike
from instar.io.load import load
from instar.io.options import Reading
from instar.lifecycle.steps import stepped
from instar.model import fields

_FORMS = ("toml", "json", "table", "matrix", "life-table", "matlab", "r")


def convert(
    model: Any,
    output: PathLike | None = None,
    *,
    to: str | None = None,
    merge: Merge | None = None,
    at: float | None = None,
    step: float | None = None,
    classes: Sequence[float] | None = None,
    **reading: Unpack[Reading],
) -> Conversion:
    """Turn a table into a model file, or a model into a table, and write it to `output` if given.

    to: "toml", "json", "table" (a life table or U, F and C, whichever keeps most), "matrix",
        "life-table", "matlab" or "r". By default it follows the ending of `output`, or is "toml".
    step: make a continuous model with ages or fixed delays a discrete one with this step.
    classes: make an integral projection model a matrix, with these limits between its classes.
    """
    model = load(model, **reading)
    if step is not None:
        model = stepped(model, fields.read_keys({"step": step}, {"step": fields.positive})["step"])
    if classes is not None:
        model = collapsed(
            model, fields.read_keys({"classes": classes}, {"classes": fields.reals})["classes"], at
        )
    form = to or (
        "toml" if output is None else FORM_BY_ENDING[check_ending(output, tuple(FORM_BY_ENDING))]
    )
    with located("to"):
        fields.one_of(*_FORMS)(form.lower())
    result = Conversion(
        merged(model, merge, at) if merge else model, {"to": form.lower(), "at": at}
    )
    if output is not None:
        result.save(output)
    return result
