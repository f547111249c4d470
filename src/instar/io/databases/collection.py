"""A database of matrices with their metadata."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.errors import InputError, Notice, brief, located, suggest
from instar.garbage import no_collection
from instar.io.databases.compadre import Matrices, read_database
from instar.io.databases.r_tables import read_workspace
from instar.io.files import PathLike, read_bytes
from instar.model.from_matrices import from_matrix
from instar.model.model import Model, with_warnings

if TYPE_CHECKING:
    import pandas as pd

SUM_TOLERANCE = 1e-6
"""How far an entry of A may be from U + F + C, absolutely or relative to its size."""
MOST_SURVIVAL = 1.0101
"""Published chances are rounded, so their sum may be a little over 1."""
_TESTS = {
    "<=": operator.le,
    ">=": operator.ge,
    "!=": operator.ne,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}


class Collection:
    """Matrices from a database. `metadata` has a row for each, and its column `row` is the
    position in the file, counting from 1."""

    def __init__(self, metadata: pd.DataFrame, matrices: Sequence[Matrices]) -> None:
        self.metadata = metadata.reset_index(drop=True)
        self._matrices = list(matrices)

    def __len__(self) -> int:
        return len(self._matrices)

    def __repr__(self) -> str:
        return f"<Collection of {len(self):,} matrices>"

    def __iter__(self) -> Iterator[Model]:
        return (self[position] for position in range(len(self)))

    def __getitem__(self, position: int) -> Model:
        """The model at this position, counting from 0 as Python does."""
        about = self.metadata.iloc[position]
        with located(f"row {about['row']}", ", "):
            species = about.get("SpeciesAccepted", about.get("name"))
            model = _to_model(self._matrices[position], species if isinstance(species, str) else "")
        interval = about.get("ProjectionInterval", about.get("AnnualPeriodicity", 1))
        if str(interval) in ("1", "1.0"):
            return model
        message = (
            f"Times are in steps of this matrix, whose projection interval is {interval} years."
        )
        return with_warnings(model, Notice("projection_interval", message))

    def model(self, row: int) -> Model:
        """The model in this `row` of the file, counting from 1."""
        positions = np.flatnonzero(self.metadata["row"] == row)
        if not len(positions):
            raise InputError(
                "row", f"there is no row {row}", f"Rows count from 1; there are {len(self)}."
            )
        return self[int(positions[0])]

    def filter(self, *conditions: Any, **equal: Any) -> Collection:
        """The matrices that meet every condition.

        A condition is text such as "MatrixDimension >= 3" or "Class = Aves", or one truth value
        per matrix. A keyword gives a column's value, or a list of accepted values.
        """
        kept = np.ones(len(self), dtype=bool)
        for condition in conditions:
            passed = self._test(condition) if isinstance(condition, str) else np.asarray(condition)
            if passed.shape != kept.shape or passed.dtype != bool:
                raise InputError(
                    "filter", "a mask needs one truth value per matrix", "Build it from metadata."
                )
            kept &= passed
        for name, value in equal.items():
            accepted = list(value) if isinstance(value, list | tuple | set) else [value]
            kept &= self._column(name).isin(accepted).to_numpy()
        return Collection(self.metadata[kept], [self._matrices[i] for i in np.flatnonzero(kept)])

    def _column(self, name: str) -> pd.Series[Any]:
        if name not in self.metadata:
            remedy = suggest(name, self.metadata.columns, "columns")
            raise InputError("where", f"the metadata have no column {name!r}", remedy)
        return self.metadata[name]

    def _test(self, condition: str) -> Any:
        import pandas as pd

        found = re.fullmatch(rf"\s*([\w.]+)\s*({'|'.join(_TESTS)})\s*(.*?)\s*", condition)
        if found is None:
            raise InputError(
                "where", f"cannot read {brief(condition)}", "Write it as Class=Aves or row<=10."
            )
        name, symbol, wanted = found.groups()
        column = self._column(name)
        test = _TESTS[symbol]
        wanted = wanted.strip("'\"")
        number = pd.to_numeric(wanted, errors="coerce")
        if pd.notna(number):
            passed = test(pd.to_numeric(column, errors="coerce"), number)
        elif symbol in ("=", "==", "!="):
            passed = test(column.astype(str).str.casefold(), wanted.casefold())
        else:
            raise InputError("where", f"{wanted!r} is not a number", "Compare text with = or !=.")
        return (passed & column.notna()).to_numpy(dtype=bool)


def load_collection(path: PathLike) -> Collection:
    """Read a COMPADRE or COMADRE file (.RData, .rda or .rds), in the list or the S4 layout; or
    any R file of matrices, whose metadata are then their names."""
    import pandas as pd

    with located(str(path), ": "), no_collection():
        workspace = read_workspace(read_bytes(Path(path).expanduser()))
        read_workspace.cache_clear()  # a database is too large to keep twice
        if workspace.has_database or not workspace.matrices:
            columns, matrices = read_database(workspace.objects)
        else:
            columns = {"name": list(workspace.matrices)}
            matrices = [workspace.record(name) for name in workspace.matrices]
    columns.pop("row", None)
    return Collection(pd.DataFrame({"row": np.arange(1, len(matrices) + 1), **columns}), matrices)


def matrices_of(collection: Collection) -> list[Matrices]:
    return collection._matrices


def _to_model(record: Matrices, name: str) -> Model:
    """Split into survival and reproduction where the parts can be trusted; else A alone."""
    if np.isnan(record.whole).any():
        raise InputError("", "its matrix has gaps", "Choose another, or fill them in yourself.")
    stages = _usable_names(record.stages)
    parts = {key: getattr(record, key) for key in ("survival", "reproduction", "clones")}
    total = sum(parts.values())
    survival = record.survival.sum(axis=0)
    if not all(np.all(part >= 0) for part in parts.values()):
        code = "gaps_in_parts"
        fault = "U, F or C has gaps"
    elif np.any(np.abs(record.whole - total) > SUM_TOLERANCE * np.maximum(1, record.whole)):
        code = "parts_disagree"
        fault = "A is not U + F + C"
    elif survival.max() > MOST_SURVIVAL:
        stage = stages[survival.argmax()] if stages else f"stage {survival.argmax() + 1}"
        code = "survival_above_one"
        fault = f"Survival in {stage} adds up to {survival.max():.4g}"
    else:
        return from_matrix(**parts, stages=stages, name=name)
    model = from_matrix(record.whole, stages=stages, name=name)
    return with_warnings(model, Notice(code, f"{fault}, so only the whole matrix is used."))


def _usable_names(names: list[str] | None) -> list[str] | None:
    """The author's names for the stages, if they are distinct and printable."""
    if names is None:
        return None
    names = [" ".join(name.split()) for name in names]
    are_distinct = len(set(names)) == len(names)
    return names if are_distinct and all(name and name.isprintable() for name in names) else None
