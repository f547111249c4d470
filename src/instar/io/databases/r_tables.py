"""The matrices and data frames among R's objects."""

from __future__ import annotations

import contextlib
import datetime
import functools
import zoneinfo
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from instar import limits
from instar.arrays import Floats
from instar.errors import InputError, listing, suggest
from instar.garbage import no_collection
from instar.io.databases.compadre import (
    Matrices,
    column_of,
    fields_of,
    is_compadre,
    numbers_of,
    objects_of,
)
from instar.io.databases.r_objects import NULL, RObject, read_r_objects
from instar.io.tables.account import unused_sheets
from instar.io.tables.matrices.matrix_table import Table, named_table, role_of
from instar.io.tables.sheets import Sheet, frame_sheet

_DEEPEST_LIST = 4
_SECONDS_A_DAY = 86_400


class RMatrix(NamedTuple):
    values: Floats
    rows: list[str] | None
    columns: list[str] | None

    def table(self) -> Table:
        return named_table(self.values, self.rows, self.columns, [])


class Workspace:
    """What a file holds, by the names that R would use: A, plots$north, years[[2]]."""

    def __init__(self, objects: dict[str, RObject]) -> None:
        self.objects = objects
        self.has_database = any(map(is_compadre, objects.values()))
        self.matrices: dict[str, dict[str, RMatrix]] = {}
        """The parts of each by role. A matrix on its own has the role ""."""
        self.frames: dict[str, RObject] = {}
        """Data frames, and matrices with headings, which may be tables too."""
        self._singles: dict[str, RMatrix] = {}
        self._gather({k: v for k, v in objects.items() if not is_compadre(v)}, "", 0)

    def _gather(self, items: dict[str, RObject], path: str, depth: int) -> None:
        squares = {}
        for key, item in items.items():
            name = f"{path}{key}" if key.startswith("[") or not path else f"{path}${key}"
            layers = list(_layers(item))
            is_frame = "data.frame" in _strings(item, "class")
            if is_frame or (len(layers) == 1 and layers[0][1].columns):
                self.frames[name] = item
            for suffix, matrix in layers:
                if len(matrix.values) == matrix.values.shape[1] > 1:
                    squares[name + suffix] = (role_of(key + suffix), matrix)
            if objects_of(item) and not is_frame and depth < _DEEPEST_LIST:
                self._gather(_members(item), name, depth + 1)
        self._singles |= {name: matrix for name, (_, matrix) in squares.items()}
        parts = {name: role for name, (role, _) in squares.items() if role}
        roles = set(parts.values())
        # Letters may also number sites, in which case there are others that name no part.
        if len(roles) == len(parts) > 1 and roles & {"survival", "reproduction"}:
            is_lettered = "B" in items and "matrix" in roles and "clones" in roles
            if not is_lettered:
                whole = {role: squares.pop(name)[1] for name, role in parts.items()}
                self.matrices[path or "+".join(parts)] = whole
        self.matrices |= {name: {"": matrix} for name, (_, matrix) in squares.items()}

    def chosen(self, name: str | None) -> list[str]:
        """The matrices that a name stands for: itself, or those in the list of that name."""
        if name is None:
            return list(self.matrices)
        if name in self.matrices or name in self._singles:
            return [name]
        inside = [own for own in self.matrices if own.startswith((f"{name}$", f"{name}["))]
        return inside or [own for own in self.matrices if own.endswith(f"${name}")]

    def parts(self, name: str) -> dict[str, Table]:
        found = self.matrices.get(name) or {"": self._singles[name]}
        for matrix in found.values():
            if np.isnan(matrix.values).any():
                row, column = np.argwhere(np.isnan(matrix.values))[0] + 1
                remedy = "Fill it in, with 0 if that transition never happens."
                raise InputError(f"{name}[{row}, {column}]", "the entry is missing", remedy)
        return {role: matrix.table() for role, matrix in found.items()}

    def record(self, name: str) -> Matrices:
        """As in a database, with NaN for the parts that are not given."""
        found = {role: matrix.table() for role, matrix in self.matrices[name].items()}
        first = next(iter(found.values()))
        gaps = np.full(first.values.shape, np.nan)
        if any(
            table.values.shape != gaps.shape or table.names not in (None, first.names)
            for table in found.values()
        ):
            return Matrices(gaps, gaps, gaps, gaps)
        given = {role: table.values for role, table in found.items()}
        whole = given.get("", given.get("matrix"))
        clones = given.get("clones", np.zeros(gaps.shape))
        survival = given.get("survival")
        births = given.get("reproduction")
        if whole is not None and survival is None and births is not None:
            survival = whole - births - clones
        elif whole is not None and survival is not None and births is None:
            births = whole - survival - clones
        if survival is None or births is None:
            return Matrices(gaps if whole is None else whole, gaps, gaps, gaps, first.names)
        whole = survival + births + clones if whole is None else whole
        return Matrices(whole, survival, births, clones, first.names)

    def others(self, name: str) -> list[str]:
        """The objects of the file that this name does not draw on."""
        roots = {part.partition("$")[0].partition("[")[0] for part in name.split("+")}
        unused = [*(own for own in self.objects if own not in roots), *self.matrices]
        return [own for own in dict.fromkeys(unused) if own != name and not own.startswith(".")]

    def sheets(self, name: str | None = None) -> list[Sheet]:
        """Each data frame, or the one of this name."""
        names = [own for own in self.frames if name in (None, own)]
        if not names and name is not None:
            remedy = suggest(name, dict.fromkeys([*self.matrices, *self.frames]), "objects")
            raise InputError("sheet", f"there is no table called {name!r}", remedy)
        found = []
        for own in names:
            if columns := _columns(self.frames[own]):
                sheet = frame_sheet(columns)
                notices = unused_sheets(self.others(own) if name is None else (), "objects")
                found.append(Sheet(own, sheet.rows, sheet.mark, assumed=notices))
        if not found:
            cause = f"there is no usable table among its objects, {listing(self.objects)}"
            raise InputError("", cause, "Save a square matrix or a data frame.")
        return found


@functools.lru_cache(maxsize=1)
def read_workspace(data: bytes) -> Workspace:
    """The last is kept, since a file is looked into before it is known who is to read it."""
    with no_collection():
        return Workspace(read_r_objects(data))


def _strings(item: RObject, attribute: str) -> list[str]:
    values = item.attributes.get(attribute, NULL).value
    return [text for text in values if isinstance(text, str)] if isinstance(values, list) else []


def _members(item: RObject) -> dict[str, RObject]:
    members = objects_of(item)
    names = _strings(item, "names")
    if len(set(names)) != len(members) or "" in names:
        names = [f"[[{i}]]" for i in range(1, len(members) + 1)]
    return dict(zip(names, members, strict=True))


def _labels(dimnames: RObject, shape: list[int]) -> list[list[str] | None]:
    axes = [column_of(axis) for axis in objects_of(dimnames)] + [None] * len(shape)
    return [
        [str(name) for name in names] if names is not None and len(names) == size else None
        for names, size in zip(axes, shape, strict=False)
    ]


def _layers(item: RObject) -> Iterator[tuple[str, RMatrix]]:
    """A matrix, or each matrix of an array with its subscript."""
    slots = item.attributes
    is_s4 = bool({"dgCMatrix", "dgeMatrix"} & set(_strings(item, "class")))
    values = numbers_of(slots.get("x", NULL) if is_s4 else item)
    extent = numbers_of(slots.get("Dim" if is_s4 else "dim", NULL))
    if values is None or extent is None or item.is_logical or len(extent) not in (2, 3):
        return
    if not (extent.min() > 0 and extent.prod() <= limits.TABLE_CELLS):
        return
    shape = [int(size) for size in extent]
    if is_s4 and "p" in slots:
        values = _from_sparse(values, slots, shape)
    if len(values) != extent.prod():
        return
    array = np.asarray(values, dtype=float).reshape(shape, order="F")
    rows, columns, *layers = _labels(slots.get("Dimnames" if is_s4 else "dimnames", NULL), shape)
    if not layers:
        yield "", RMatrix(array, rows, columns)
        return
    for k, label in enumerate(layers[0] or range(1, shape[2] + 1)):
        yield f"[,,{label}]", RMatrix(array[:, :, k], rows, columns)


def _from_sparse(values: Floats, slots: dict[str, RObject], shape: list[int]) -> Floats:
    """The entries by columns, or none if the slots do not fit together."""
    dense = np.zeros(shape[:2])
    try:
        columns = np.repeat(np.arange(shape[1]), np.diff(slots["p"].value))
        dense[slots["i"].value, columns] = values
    except (ValueError, IndexError, KeyError, TypeError):
        return np.array([])
    return dense.ravel(order="F")


def _columns(item: RObject) -> dict[str, list[Any]]:
    """By heading. Row names in words come first, under an empty one."""
    for _, matrix in _layers(item):
        found = dict(zip(matrix.columns or (), matrix.values.T.tolist(), strict=False))
        return {"": matrix.rows} | found if matrix.rows else found
    row_names = _strings(item, "row.names")
    columns: dict[str, list[Any]] = {"": row_names} if row_names else {}
    for name, column in fields_of(item).items():
        is_in_parts = "POSIXlt" in _strings(column, "class")
        values = _moments_from_parts(column) if is_in_parts else column_of(column)
        if values is not None and "dim" not in column.attributes:
            unit = "".join(f" ({unit})" for unit in _strings(column, "units"))
            columns[f"{name}{unit}"] = _cells(column, values)
    return columns if len({len(values) for values in columns.values()} - {0}) == 1 else {}


def _cells(column: RObject, values: Any) -> list[Any]:
    """Dates are written as ISO text, and NA as it would be in a CSV file."""
    classes = _strings(column, "class")
    if isinstance(values, np.ndarray) and "integer64" in classes:
        whole = column.value.astype(float).view(np.int64)
        values = np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
    if isinstance(values, np.ndarray) and {"Date", "POSIXct"} & set(classes):
        zone: datetime.tzinfo = datetime.UTC
        with contextlib.suppress(IndexError, ValueError, zoneinfo.ZoneInfoNotFoundError):
            zone = zoneinfo.ZoneInfo(_strings(column, "tzone")[0])
        seconds = values * float(_SECONDS_A_DAY if "Date" in classes else 1)
        return [_moment(value, zone) for value in seconds.tolist()]
    listed = values.tolist() if isinstance(values, np.ndarray) else values
    return ["NA" if v is None else str(v) if isinstance(v, bool) else v for v in listed]


def _moments_from_parts(column: RObject) -> list[str] | None:
    """What strptime gives: a list of years since 1900, months from 0, and so on."""
    fields = fields_of(column)
    names = ("year", "mon", "mday", "hour", "min", "sec")
    parts = [own for name in names if (own := numbers_of(fields.get(name, NULL))) is not None]
    if len(parts) < len(names) or len(set(map(len, parts))) > 1:
        return None
    return [
        f"{year + 1900:.0f}-{month + 1:02.0f}-{day:02.0f} {hour:.0f}:{minute:02.0f}:{second:06.3f}"
        if np.isfinite(year + second)
        else "NA"
        for year, month, day, hour, minute, second in zip(*parts, strict=True)
    ]


def _moment(seconds: float, zone: datetime.tzinfo) -> str:
    try:
        moment = datetime.datetime.fromtimestamp(seconds, zone)
    except (ValueError, OverflowError, OSError):
        return "NA"
    return moment.strftime("%Y-%m-%d %H:%M:%S").removesuffix(" 00:00:00")
