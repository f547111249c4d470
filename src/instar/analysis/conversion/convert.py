"""The `convert` and `examples` commands."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from instar.analysis.conversion.collapse import collapsed
from instar.analysis.result import Result, Table, check_ending, quantity
from instar.discrete.demography.merge import Merge, merged
from instar.discrete.kernels.mesh_choice import has_state
from instar.discrete.projection.matrix import Projection, SteadyRates
from instar.errors import InputError, Notice, Undefined, located
from instar.io.examples import catalogue, example_path
from instar.io.files import PathLike, write_text
from instar.io.load import example, load
from instar.io.model_file import to_toml
from instar.io.options import Reading
from instar.io.tables import matrix_text
from instar.io.tables.write_tables import to_delimited, write_tables
from instar.lifecycle.steps import stepped
from instar.model import fields
from instar.model.entries import Entries
from instar.model.model import Model
from instar.numerics.linear.spectrum import require_dense
from instar.records import Record

_BY_ENDING = {".toml": "toml", ".json": "json", ".m": "matlab", ".r": "r",
              **dict.fromkeys((".csv", ".tsv", ".txt", ".xlsx"), "table")}  # fmt: skip
_FORMS = ("toml", "json", "table", "matrix", "life-table", "matlab", "r")
_TITLES = {"survival": "U", "reproduction": "F", "clones": "C"}


class Conversion(Result):
    """A model in another form. `model` is the model itself, and `text` its new form."""

    _command = "convert"
    _plain_keys = ("to", "text")

    def __init__(self, model: Model, options: dict[str, Any]) -> None:
        super().__init__([model], options)
        self.model, self.to = model, options["to"]
        self._written: dict[str, Table] = {}
        if self.to in ("toml", "json"):
            self.text = to_toml(model)
            if self.to == "json":
                self.text = json.dumps(model.to_dict(), indent=2) + "\n"
            return
        try:
            self.text = self._as_numbers(self._projection())
        except Undefined as reason:
            raise InputError(
                "convert", f"the model has no such form: {reason}", "Use --to toml."
            ) from None

    def _projection(self) -> Projection:
        if self.model.time != "discrete" or not self.model.stages:
            raise Undefined("only stages in discrete time make a matrix")
        if has_state(self.model):
            raise Undefined("a kernel becomes a matrix only with --classes")
        rates = SteadyRates(self.model, self._options.get("at"))
        projection = rates.projection
        self._notices += rates.notices
        return projection

    def _as_numbers(self, projection: Projection) -> str:
        labels = projection.layout.labels()
        by_age = self.to == "life-table" or (self.to == "table" and all(map(_age_of, labels)))
        if by_age and (table := _life_table(projection, labels)):
            self._written = {"life table": table}
            return to_delimited(self._written)
        if self.to == "life-table":
            raise Undefined("it is not a Leslie matrix; analyze gives a life table for any stages")
        require_dense(len(labels), "a full matrix")
        if projection.step != 1:
            self._notices.append(
                Notice("step", f"A matrix does not record the step, {projection.step:g}.")
            )
        if self.to == "table" and projection.is_split:
            parts = {title: projection.parts[part] for part, title in _TITLES.items()}
            self._written = {t: _labelled(e, labels) for t, e in parts.items() if e or t != "C"}
            return to_delimited(self._written)
        if projection.is_split:
            message = "One matrix does not keep survival and reproduction apart; --to table does."
            self._notices.append(Notice("unsplit", message))
        self._written = {"A": _labelled(projection.matrix, labels)}
        if self.to == "matlab":
            return matrix_text.to_matlab(projection.matrix.dense())
        return (
            matrix_text.to_r(projection.matrix.dense(), labels)
            if self.to == "r"
            else to_delimited(self._written)
        )

    def _tables(self) -> dict[str, Table]:
        return self._written or {"model": [["line"], *([line] for line in self.text.splitlines())]}

    def save(self, path: PathLike, plot: str | None = None) -> None:
        """Write the converted model."""
        is_table = self.to in ("table", "matrix", "life-table")
        wanted = _BY_ENDING[ending := check_ending(path, tuple(_BY_ENDING))]
        if wanted != ("table" if is_table else self.to) and ending != ".txt":
            raise InputError(
                str(path), f"its ending does not fit the form {self.to}", "Change one of them."
            )
        if is_table:
            write_tables(path, self._written)
        else:
            write_text(path, self.text)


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
    form = to or ("toml" if output is None else _BY_ENDING[check_ending(output, tuple(_BY_ENDING))])
    with located("to"):
        fields.one_of(*_FORMS)(form.lower())
    result = Conversion(
        merged(model, merge, at) if merge else model, {"to": form.lower(), "at": at}
    )
    if output is not None:
        result.save(output)
    return result


def _labelled(matrix: Entries, labels: list[str]) -> Table:
    return [
        ["", *labels],
        *([label, *row] for label, row in zip(labels, matrix.dense().tolist(), strict=True)),
    ]


def _age_of(label: str) -> str | None:
    found = re.fullmatch(r"age_(\d+(?:_\d+)?)(_plus)?", label)
    return found and found[1].replace("_", ".")


def _life_table(projection: Projection, labels: list[str]) -> Table | None:
    """Columns x, fx and px, if the matrix is a Leslie matrix."""
    survival, births, size = projection.survival, projection.parts["reproduction"], len(labels)
    if projection.parts["clones"] or births.rows.any():
        return None
    if np.any(survival.rows != np.minimum(survival.columns + 1, size - 1)):
        return None
    first = float(_age_of(labels[0]) or projection.step)
    ages = [f"{first + i * projection.step:.10g}" for i in range(size)]
    ages[-1] += "+" * bool(survival.column_sums()[-1])
    rows = zip(ages, births.column_sums().tolist(), survival.column_sums().tolist(), strict=True)
    return [["x", "fx", "px"], *map(list, rows)]


class Examples(Result):
    """The bundled examples, and where one was copied to."""

    _command = "examples"

    def __init__(self, name: str | None, copied: Path | None) -> None:
        super().__init__([], {"name": name})
        self._name, self._copied = name, copied

    @quantity
    def examples(self) -> list[Record]:
        """Each example's `name`, `file` and what it `shows`."""
        listed = catalogue().items()
        return [
            Record(name=name, **entry)
            for name, entry in listed
            if self._name in (None, name, entry["file"])
        ]

    @quantity
    def copied_to(self) -> str:
        if self._copied is None:
            raise Undefined("no example was named")
        return str(self._copied)

    def _tables(self) -> dict[str, Table]:
        return {
            "examples": [
                ["name", "file", "shows"],
                *(list(e.values()) for e in self.examples or ()),
            ]
        }


def examples(name: str | None = None, output: PathLike | None = None) -> Examples:
    """List the bundled examples, or copy the one named to `output` (by default, to this folder)."""
    if name is None:
        return Examples(None, None)
    example(name)
    source = example_path(name)
    assert source is not None
    destination = Path(output or ".").expanduser()
    text = source.read_text(encoding="utf-8")
    if destination.is_dir():
        destination /= source.name
        if destination.exists() and destination.read_bytes() != text.encode():
            raise InputError(str(destination), "it already exists", "Name the copy with -o.")
    write_text(destination, text)
    return Examples(name, destination)
