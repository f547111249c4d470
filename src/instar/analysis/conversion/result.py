"""The result of `convert`: a model as a file, a table or a matrix in another language."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np

from instar import backends
from instar.analysis.result import Result, Table, check_ending
from instar.discrete.projection.matrix import Projection
from instar.errors import InputError, Notice, Undefined
from instar.io.files import PathLike, write_text
from instar.io.model_file import to_toml
from instar.io.tables.matrices import matrix_text
from instar.io.tables.write_tables import to_delimited, write_tables
from instar.model.entries import Entries
from instar.model.model import Model
from instar.numerics.linear.spectrum import require_dense

FORM_BY_ENDING = {
    ".toml": "toml",
    ".json": "json",
    ".m": "matlab",
    ".r": "r",
    ".csv": "table",
    ".tsv": "table",
    ".txt": "table",
    ".xlsx": "table",
}
_TITLES = {"survival": "U", "reproduction": "F", "clones": "C"}


class Conversion(Result):
    """A model in another form. `model` is the model itself, and `text` its new form."""

    _command = "convert"
    _plain_keys = ("to", "text")

    def __init__(self, model: Model, options: dict[str, Any]) -> None:
        super().__init__([model], options)
        self.model = model
        self.to: str = options["to"]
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
        rates = backends.matrix_rates(self.model, self._options.get("at"))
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
        wanted = FORM_BY_ENDING[ending := check_ending(path, tuple(FORM_BY_ENDING))]
        if wanted != ("table" if is_table else self.to) and ending != ".txt":
            raise InputError(
                str(path), f"its ending does not fit the form {self.to}", "Change one of them."
            )
        if is_table:
            write_tables(path, self._written)
        else:
            write_text(path, self.text)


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
    survival = projection.survival
    births = projection.parts["reproduction"]
    size = len(labels)
    if projection.parts["clones"] or births.rows.any():
        return None
    if np.any(survival.rows != np.minimum(survival.columns + 1, size - 1)):
        return None
    first = float(_age_of(labels[0]) or projection.step)
    ages = [f"{first + i * projection.step:.10g}" for i in range(size)]
    if survival.column_sums()[-1]:
        ages[-1] += "+"
    rows = zip(ages, births.column_sums().tolist(), survival.column_sums().tolist(), strict=True)
    return [["x", "fx", "px"], *map(list, rows)]
