"""The two layouts of the COMPADRE and COMADRE databases."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError
from instar.io.databases.r_objects import NULL, RObject
from instar.io.databases.r_streams import NA_INTEGER


class Matrices(NamedTuple):
    """One record of a database. A matrix that is absent is all NaN."""

    whole: Floats
    survival: Floats
    reproduction: Floats
    clones: Floats
    stages: list[str] | None = None


def read_database(objects: dict[str, RObject]) -> tuple[dict[str, Any], list[Matrices]]:
    """The metadata by column, and the matrices."""
    databases = {name: found for name, item in objects.items() if (found := _tables(item))}
    if len(databases) != 1:
        cause = f"it holds {len(databases) or 'no'} databases in COMPADRE's layout"
        raise InputError("", cause, "Use a file from compadre-db.org, or save one database alone.")
    ((columns, records, classes),) = databases.values()
    matrices = [_record(record, labels) for record, labels in zip(records, classes, strict=True)]
    metadata = {name: column_of(item) for name, item in columns.items()}
    return {k: v for k, v in metadata.items() if v is not None and len(v) == len(records)}, matrices


def is_compadre(item: RObject) -> bool:
    return _tables(item) is not None


def fields_of(item: RObject) -> dict[str, RObject]:
    """The slots of an S4 object, or the named parts of a list."""
    if item.value is None:
        return item.attributes
    names = item.attributes.get("names", NULL).value
    parts = objects_of(item)
    return dict(zip(names, parts, strict=False)) if _is_strings(names) else {}


def objects_of(item: RObject) -> list[RObject]:
    return item.value if isinstance(item.value, list) and not _is_strings(item.value) else []


def _is_strings(value: Any) -> bool:
    return isinstance(value, list) and not (value and isinstance(value[0], RObject))


def _tables(item: RObject) -> tuple[dict[str, RObject], list[RObject], list[RObject]] | None:
    """The columns of metadata, the records and their stage tables, in the S4 layout or the older
    list. None if the object is no database."""
    top = fields_of(item)
    if "data" in top and "mat" in (columns := dict(fields_of(top["data"]))):
        records = objects_of(columns.pop("mat"))
        return columns, records, [fields_of(record).get("matrixClass", NULL) for record in records]
    if "mat" in top and "metadata" in top:
        records = objects_of(top["mat"])
        classes = objects_of(top.get("matrixClass", NULL))[: len(records)]
        classes += [NULL] * (len(records) - len(classes))
        return fields_of(top["metadata"]), records, classes
    return None


def _is_numbers(item: RObject) -> bool:
    return isinstance(item.value, np.ndarray) and item.value.dtype.kind in "if"


def numbers_of(item: RObject) -> Floats | None:
    if not _is_numbers(item):
        return None
    if item.value.dtype.kind == "i":
        return np.where(item.value == NA_INTEGER, np.nan, item.value)
    return np.where(np.isnan(item.value), np.nan, item.value)  # R's NA is a signalling NaN


def _side(item: RObject) -> int:
    """Of a square matrix of numbers, or 0 for anything else."""
    shape = item.attributes.get("dim", NULL).value
    if not _is_numbers(item) or not isinstance(shape, np.ndarray):
        return 0
    size = math.isqrt(len(item.value))
    return size if size**2 == len(item.value) and shape.tolist() == [size, size] else 0


def _record(item: RObject, classes: RObject) -> Matrices:
    """A malformed record becomes one with gaps, so that the others can still be used."""
    fields = fields_of(item)
    parts = [fields.get(key, NULL) for key in ("matA", "matU", "matF", "matC")]
    sides = [_side(part) for part in parts]
    size = sides[0] or 1
    stack = np.empty((len(parts), size * size))
    for position, part in enumerate(parts):
        if sides[position] != size:
            stack[position] = np.nan
        else:
            stack[position] = part.value if part.value.dtype.kind == "f" else numbers_of(part)
    stack[np.isnan(stack)] = np.nan  # R's NA is a signalling NaN
    by_rows = stack.reshape(-1, size, size).transpose(0, 2, 1)  # R stores by columns
    whole, survival, reproduction, clones = by_rows
    names = column_of(fields_of(classes).get("MatrixClassAuthor", NULL))
    stages = None
    if names is not None and len(names) == len(whole):
        stages = [str(name) for name in names]
    return Matrices(whole, survival, reproduction, clones, stages)


def column_of(item: RObject) -> Any:
    """Strings, a factor's labels, truth values or numbers; None for anything else."""
    if _is_strings(item.value):
        return item.value
    numbers = numbers_of(item)
    levels = item.attributes.get("levels", NULL).value
    if numbers is None:
        return None
    if _is_strings(levels):
        return [
            levels[int(code) - 1] if 1 <= code <= len(levels) else None for code in numbers.tolist()
        ]
    if item.is_logical:
        return [None if math.isnan(flag) else bool(flag) for flag in numbers.tolist()]
    if item.value.dtype.kind == "i" and not np.isnan(numbers).any():
        return numbers.astype(np.int64)
    return numbers
