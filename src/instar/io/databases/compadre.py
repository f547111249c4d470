"""The two layouts of the COMPADRE and COMADRE databases."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError
from instar.io.databases.r_objects import NA_INTEGER, NULL, RObject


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
    metadata = {name: _column(item) for name, item in columns.items()}
    return {k: v for k, v in metadata.items() if v is not None and len(v) == len(records)}, matrices


def _fields(item: RObject) -> dict[str, RObject]:
    """The slots of an S4 object, or the named parts of a list."""
    if item.value is None:
        return item.attributes
    names = item.attributes.get("names", NULL).value
    parts = _objects(item)
    return dict(zip(names, parts, strict=False)) if _is_strings(names) else {}


def _objects(item: RObject) -> list[RObject]:
    is_list = isinstance(item.value, list) and all(isinstance(x, RObject) for x in item.value[:1])
    return item.value if is_list else []


def _is_strings(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(x, RObject) for x in value[:1])


def _tables(item: RObject) -> tuple[dict[str, RObject], list[RObject], list[RObject]] | None:
    """The columns of metadata, the records and their stage tables, in the S4 layout or the older
    list. None if the object is no database."""
    top = _fields(item)
    if "data" in top and "mat" in (columns := dict(_fields(top["data"]))):
        records = _objects(columns.pop("mat"))
        return columns, records, [_fields(record).get("matrixClass", NULL) for record in records]
    if "mat" in top and "metadata" in top:
        records = _objects(top["mat"])
        classes = _objects(top.get("matrixClass", NULL))[: len(records)]
        classes += [NULL] * (len(records) - len(classes))
        return _fields(top["metadata"]), records, classes
    return None


def _numbers(item: RObject) -> Floats | None:
    if not isinstance(item.value, np.ndarray) or item.value.dtype.kind not in "if":
        return None
    if item.value.dtype.kind == "i":
        return np.where(item.value == NA_INTEGER, np.nan, item.value)
    return np.where(np.isnan(item.value), np.nan, item.value)  # R's NA is a signalling NaN


def _square(item: RObject) -> Floats | None:
    numbers = _numbers(item)
    if numbers is None:
        return None
    size = math.isqrt(len(numbers))
    shape = np.ravel(item.attributes.get("dim", NULL).value).tolist()
    if size == 0 or size**2 != len(numbers) or shape != [size, size]:
        return None
    return numbers.reshape(size, size).T  # R stores by columns


def _record(item: RObject, classes: RObject) -> Matrices:
    """A malformed record becomes one with gaps, so that the others can still be used."""
    parts = _fields(item)
    found = [_square(parts.get(key, NULL)) for key in ("matA", "matU", "matF", "matC")]
    shape = (1, 1) if found[0] is None else found[0].shape
    whole, survival, reproduction, clones = (
        part if part is not None and part.shape == shape else np.full(shape, np.nan)
        for part in found
    )
    names = _column(_fields(classes).get("MatrixClassAuthor", NULL))
    stages = None
    if names is not None and len(names) == len(whole):
        stages = [str(name) for name in names]
    return Matrices(whole, survival, reproduction, clones, stages)


def _column(item: RObject) -> Any:
    """Strings, a factor's labels, truth values or numbers; None for anything else."""
    if _is_strings(item.value):
        return item.value
    numbers = _numbers(item)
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
