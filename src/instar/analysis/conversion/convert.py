"""The `convert` command."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Unpack, get_args

from instar.analysis.command import command
from instar.analysis.conversion.collapse import collapsed
from instar.analysis.conversion.result import FORM_BY_ENDING, Conversion
from instar.backends import refuse_actions
from instar.discrete.demography.merge import Merge, merged
from instar.errors import located
from instar.io.files import PathLike
from instar.io.load import load
from instar.io.options import ModelLike, Reading
from instar.lifecycle.groups.expansion import expanded
from instar.lifecycle.steps import stepped
from instar.model import fields

Form = Literal["toml", "json", "table", "matrix", "life-table", "matlab", "r"]


@command
def convert(
    model: ModelLike,
    output: PathLike | None = None,
    *,
    to: Form | None = None,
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
    model = changed = load(model, **reading)
    given = fields.read_keys(
        {"step": step, "classes": classes}, {"step": fields.positive, "classes": fields.reals}
    )
    if step is not None or classes is not None or merge:
        changed = expanded(model)
    if classes is not None or merge:
        refuse_actions(changed, "a conversion to other classes")
    if step is not None:
        changed = stepped(changed, given["step"])
    if classes is not None:
        changed = collapsed(changed, given["classes"], at)
    if merge:
        changed = merged(changed, merge, at)
    usual = "toml" if output is None else FORM_BY_ENDING.get(Path(output).suffix.lower(), "toml")
    with located("to"):
        form = fields.one_of(*get_args(Form))((to or usual).lower())
    if form not in ("toml", "json"):
        changed = expanded(changed)
    result = Conversion(changed, {"to": form, "at": at})
    result._given_models = [expanded(model)]
    if form in ("toml", "json"):
        if at is not None and not merge and classes is None:
            result._note_unused({"at": "a model file keeps its rates as they are written"})
    else:
        lost = [key for key in ("initial", "time_unit") if reading.get(key) is not None]
        result._note_unused(dict.fromkeys(lost, "a matrix or table does not record it"))
    if output is not None:
        result.save(output)
    return result
