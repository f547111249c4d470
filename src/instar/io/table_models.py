"""From the tables in one or more files to a model."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from instar.errors import InputError, Notice, listing, located
from instar.io.files import decode, read_bytes
from instar.io.life_tables.life_table import Request, is_life_table, read_life_table
from instar.io.options import Reading
from instar.io.tables.account import unused_sheets
from instar.io.tables.matrices import matrix_text
from instar.io.tables.matrices.matrix_table import Table, read_matrix, role_of, titled_blocks
from instar.io.tables.sheets import Sheet
from instar.io.tables.sources import is_binary, is_r_data, read_sheets
from instar.model.from_matrices import BIRTH_RULES, from_matrix, in_order
from instar.model.model import Model, with_warnings

SAMPLE_ROWS = 200
"""Enough to tell a table from a sheet of notes."""


USUAL_ROLES = ("survival", "reproduction", "clones")
"""The order of a matrix's parts, where the names of their files do not tell."""


class Source(NamedTuple):
    """A file's name and contents."""

    name: str
    data: bytes


def model_from_tables(sources: Sequence[Source], options: Reading) -> Model:
    """One life table, one matrix, or the parts of a matrix in several files, sheets or blocks."""
    tables: dict[str, Table] = {}
    named = {role: options.get(role) for role in ("reproduction", "clones")}
    rule = named["reproduction"] if named["reproduction"] in BIRTH_RULES else None
    files = {role: str(path) for role, path in named.items() if path is not None and path != rule}
    if (model := _with_fertility_file(sources, files, options)) is not None:
        return model
    if len(sources) > 1:
        roles = _roles(sources)
    else:
        roles = [role_of_file(sources[0].name) if files else None]
    for source, role in zip(sources, roles, strict=True):
        with located(source.name, ", "):
            found = _read(source, options)
            if isinstance(found, Model):
                if len(sources) > 1 or files or rule or options.get("transpose"):
                    raise InputError(
                        "", "it is a life table", "Leave out the options for matrices."
                    )
                return found
            _add(tables, found, role)
    for role, path in files.items():
        with located(path, ", "):
            _add(tables, _read_part(path, role, options), role)
    if options.get("census") is not None:
        cause = "a matrix already belongs to one census"
        raise InputError("census", cause, "Use it only with a life table of birth rates.")
    for key in ("where", "daughters"):
        if options.get(key) is not None:
            raise InputError(key, "the option does not apply to a matrix", "Leave it out.")
    with located(sources[0].name, ", "):
        return _assemble(tables, rule, bool(options.get("transpose")), Path(sources[0].name).stem)


def _request(options: Reading) -> Request:
    return Request(options.get("census"), options.get("where"), options.get("daughters"))


def _with_fertility_file(
    sources: Sequence[Source], files: dict[str, str], options: Reading
) -> Model | None:
    """The model, if the files are a life table and then its birth rates."""
    first, *others = sources
    if not others and set(files) == {"reproduction"} and Path(files["reproduction"]).is_file():
        with located(files["reproduction"], ", "):
            others = [Source(files["reproduction"], read_bytes(Path(files["reproduction"])))]
    elif len(others) != 1 or options.get("reproduction") or files:
        return None
    with located(first.name, ", "):
        sheets = _sheets(first, options)
    if len(sheets) != 1 or options.get("transpose") or not is_life_table(sheets[0]):
        return None
    [second] = others
    with located(second.name, ", "):
        rates = _sheets(second, {**options, "sheet": None})
        # Two workbooks from one source have the same sheets.
        rates = [sheet for sheet in rates if sheet.name == options.get("sheet")] or rates
        if len(rates) != 1:
            raise InputError("", "it is not one table", "Save the birth rates on their own.")
    request = _request(options)._replace(fertility=(second.name, rates[0]))
    with located(first.name, ", "):
        return read_life_table(sheets[0], request, name=Path(first.name).stem)


def _sheets(source: Source, options: Reading) -> list[Sheet]:
    """Those that hold a table."""
    encoding = options.get("encoding")
    if not is_binary(source.data) and matrix_text.is_notation(decode(source.data, encoding)):
        return []
    sheets = read_sheets(source.data, options.get("sheet"), options.get("decimal"), encoding)
    return _without_notes(sheets)


def _without_notes(sheets: list[Sheet]) -> list[Sheet]:
    first, *rest = kept = [sheet for sheet in sheets if _holds_a_table(sheet)] or sheets[:1]
    names = {sheet.name for sheet in kept}
    return [first.noting(*unused_sheets(s.name for s in sheets if s.name not in names)), *rest]


def _read_part(path: str, role: str, options: Reading) -> dict[str, Table]:
    """A file that an option names as the reproduction or the clones."""
    if not Path(path).exists() and role == "reproduction":
        remedy = f"The rules are {listing(BIRTH_RULES)}."
        raise InputError("", "it is neither a file nor a rule", remedy)
    found = _read(Source(path, read_bytes(Path(path))), {**options, "sheet": None})
    if isinstance(found, Model):
        raise InputError("", "it is a life table", "Give a matrix.")
    return found


def _add(tables: dict[str, Table], found: dict[str, Table], role_of_file: str | None) -> None:
    for own_role, table in found.items():
        role = own_role or role_of_file
        if (role or "") in tables:
            raise InputError("", f"the {role} matrix is given twice", "Give it once.")
        tables[role or ""] = table


def role_of_file(name: str) -> str | None:
    stem = Path(name).stem
    words = stem.replace("-", "_").replace(" ", "_").replace(".", "_").split("_")
    return role_of(stem) or role_of(words[-1]) or role_of(words[0])


def _roles(sources: Sequence[Source]) -> list[str | None]:
    """By the files' names if those tell, and otherwise in the order U, F, C."""
    roles = [role_of_file(source.name) for source in sources]
    if None not in roles and len(set(roles)) == len(roles):
        return roles
    usual: list[str | None] = [*USUAL_ROLES[: len(sources)]]
    if len(sources) > 3 or any(
        own not in (None, role) for own, role in zip(roles, usual, strict=True)
    ):
        remedy = (
            "Give survival, reproduction and clones in that order. To compare models use compare."
        )
        raise InputError(
            listing(s.name for s in sources), "these are not the parts of one matrix", remedy
        )
    return usual


def _read(source: Source, options: Reading) -> Model | dict[str, Table]:
    """A life table's model, or matrices by role; a lone matrix has the role ""."""
    if is_r_data(source.data) and (matrix := _r_matrix(source.data, options.get("sheet"))):
        return matrix
    if not is_binary(source.data):
        text = decode(source.data, options.get("encoding"))
        if matrix_text.is_notation(text):
            return {"": matrix_text.read_notation(text)}
    sheets = read_sheets(
        source.data, options.get("sheet"), options.get("decimal"), options.get("encoding")
    )
    sheets = _without_notes(sheets)
    if len(sheets) == 1:
        with located(f"sheet {sheets[0].name}" if sheets[0].name else "", ", "):
            model = read_life_table(sheets[0], _request(options), name=Path(source.name).stem)
            if model is not None:
                return model
            sheets = titled_blocks(sheets[0])
            if len(sheets) == 1:
                return {"": read_matrix(sheets[0])}
    return _read_parts(sheets)


def _r_matrix(data: bytes, name: str | None) -> dict[str, Table]:
    """The parts of the one matrix in an R file, or none if a data frame is to be read."""
    from instar.io.databases.r_tables import read_workspace

    workspace = read_workspace(data)
    names = workspace.chosen(name)
    if len(names) > 1:
        cause = f"it holds several matrices: {listing(names)}"
        raise InputError("", cause, "Choose one with --sheet NAME or --row N.")
    if not names:
        return {}
    parts = workspace.parts(names[0])
    unused = unused_sheets(workspace.others(names[0]) if name is None else (), "objects")
    return {role: own._replace(notices=(*own.notices, *unused)) for role, own in parts.items()}


def _read_parts(sheets: list[Sheet]) -> dict[str, Table]:
    """The matrices on sheets, or in blocks, that are named for their roles."""
    roles = [role_of(sheet.name) for sheet in sheets]
    known = [role for role in roles if role]
    if len(known) < 2 or len(set(known)) < len(known):
        cause = f"several sheets hold numbers: {listing(sheet.name for sheet in sheets)}"
        raise InputError("", cause, "Choose one with --sheet, or name the parts U, F and C.")
    tables = {}
    for sheet, role in zip(sheets, roles, strict=True):
        if role:
            with located(sheet.name, ", "):
                tables[role] = read_matrix(sheet)
    if unused := [sheet.name for sheet, role in zip(sheets, roles, strict=True) if not role]:
        notice = Notice("unused_sheets", f"These sheets are not used: {listing(unused)}.")
        tables[known[0]] = tables[known[0]]._replace(notices=(*tables[known[0]].notices, notice))
    return tables


def _holds_a_table(sheet: Sheet) -> bool:
    """Unlike a sheet of notes, which may have a year or a version in it."""
    numbers = [row.count_numbers() for row in sheet.rows[:SAMPLE_ROWS]]
    return max(numbers) > 1 or (sum(numbers) > 0 and role_of(sheet.name) is not None)


def _assemble(tables: dict[str, Table], rule: str | None, transpose: bool, name: str) -> Model:
    notices = [notice for table in tables.values() for notice in table.notices]
    names = next((table.names for table in tables.values() if table.names), None)
    parts: dict[str, Any] = {}
    for role, table in tables.items():
        with located(role):
            values = table.values
            if table.names and names:
                values = in_order(values, table.names, table.names, names)
        parts[role] = values.T if transpose or table.rows_are_origin else values
        if table.rows_are_origin and not transpose:
            message = (
                "The headings say that the rows are the origin, so the matrix is turned round."
            )
            notices.append(Notice("layout", message))
    if "" in parts:
        notices += _settle_role(parts, name)
    if rule:
        parts["reproduction"] = rule
    model = from_matrix(**parts, stages=names, name=name)
    if transpose:
        notices = [notice for notice in notices if notice.code != "transposed"]
    return with_warnings(model, *notices)


def _settle_role(parts: dict[str, Any], name: str) -> list[Notice]:
    """Give the matrix that has no role one: it is the whole if it could contain the births."""
    matrix = parts.pop("")
    births = parts.get("reproduction", parts.get("clones"))
    if births is None:
        parts["matrix"] = matrix
        return []
    if births.shape == matrix.shape and births.any() and np.all(matrix >= births):
        parts["matrix"] = matrix
        reading = "includes the births, so it is the whole matrix"
    else:
        parts["survival"] = matrix
        reading = "is survival alone"
    return [Notice("matrix_role", f"{name} {reading}. If not, name it A or U to say which.")]
