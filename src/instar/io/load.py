"""One way in for every kind of model source."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard, Unpack

import numpy as np

from instar.errors import InputError, Notice, brief, listing, located, suggest, unused_option
from instar.io.examples import catalogue, example_path
from instar.io.files import PathLike, decode, read_bytes
from instar.io.initial import with_initial
from instar.io.life_tables.life_table import from_life_table, is_life_table
from instar.io.model_file import from_document, is_model_text, parse_model
from instar.io.options import ModelLike, Reading, spelled_out
from instar.io.records import with_records
from instar.io.table_models import USUAL_ROLES, Source, model_from_tables, role_of_file
from instar.io.tables.matrices import matrix_text
from instar.io.tables.sheets import frame_sheet
from instar.io.tables.sources import is_binary
from instar.lifecycle.groups.expansion import expanded
from instar.model import fields
from instar.model.entries import Entries
from instar.model.from_matrices import from_matrix
from instar.model.model import Model, rebuilt, with_warnings
from instar.model.stage import altered

if TYPE_CHECKING:
    from instar.io.databases.r_tables import Workspace

DATABASE_ENDINGS = (".rdata", ".rda", ".rds")
_FOR_LIFE_TABLES = ("census", "where", "daughters")
_FOR_OTHER_TABLES = ("clones", "transpose", "sheet", "decimal", "row")


@spelled_out
def load(source: ModelLike, *parts: PathLike, **options: Unpack[Reading]) -> Model:
    """A model from a file, an example's name, or a matrix in Matlab or R notation.

    A file may be a model file, a matrix, a life table or a result saved as JSON. Further `parts`
    are the other files of a matrix that is split into U, F and C; a list of them does as well. A
    model, an array or a DataFrame is accepted too, so every function that takes a model takes any
    of these.
    """
    fields.table(options, Reading.__annotations__)
    given: list[Any] = [*source, *parts] if _is_list_of_files(source) else [source, *parts]
    if all(isinstance(item, str | os.PathLike) for item in given):
        model = _from_files(given, options)
        first = str(given[0])
        if first.endswith((".csv", ".toml")) and not Path(first).expanduser().exists():
            message = f"There is no {first} here, so the bundled example of that name is used."
            model = with_warnings(model, Notice("example", message))
    elif parts:
        remedy = "For arrays use from_matrix(survival=..., reproduction=...)."
        raise InputError("load", "only files can be given as several parts", remedy)
    else:
        model = with_records(_from_object(source, options), Path())
        model = _noting_unused(model, options, "no file is read", "encoding", "decimal")
    if changes := options.get("set"):
        model = model.with_parameters(fields.table(changes))
    if options.get("time_unit") is not None:
        model = rebuilt(model, time_unit=options["time_unit"])
    if options.get("initial") is not None:
        with located("initial"):
            model = with_initial(model, options["initial"])
    expanded(model)  # which refuses what is wrong with any groups, and keeps its work
    return model


def load_plain(source: ModelLike, **options: Unpack[Reading]) -> Model:
    """The model with any groups expanded, which is how questions take it."""
    return expanded(load(source, **options))


def example(name: str) -> Model:
    """A bundled example. `instar.examples()` lists them."""
    path = example_path(name)
    if path is None:
        raise InputError(
            brief(name), "there is no such example", suggest(name, catalogue(), "examples")
        )
    return load(path)


def is_database(source: Any) -> bool:
    """Whether this is an R file of many matrices, unlike one with a single matrix or a table."""
    if not _is_r_file(source):
        return False
    workspace = _workspace(source)
    return workspace.has_database or len(workspace.matrices) > 1


def listed_matrices(source: Any, sheet: str | None) -> list[str]:
    """The names of the matrices in an R file that is no database, or in its list `sheet`."""
    if not _is_r_file(source) or (workspace := _workspace(source)).has_database:
        return []
    return workspace.chosen(sheet)


def _is_r_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and str(source).lower().endswith(DATABASE_ENDINGS)


def _workspace(source: PathLike) -> Workspace:
    from instar.io.databases.r_tables import read_workspace

    path = _locate(source)
    with located(str(source), ": "):
        return read_workspace(read_bytes(path))


def _is_list_of_files(source: object) -> TypeGuard[Sequence[PathLike]]:
    if not isinstance(source, list | tuple) or not source:
        return False
    return all(isinstance(item, str | os.PathLike) for item in source)


def _from_files(names: list[PathLike], options: Reading) -> Model:
    first = str(names[0])
    is_notation = not os.path.exists(first) and matrix_text.is_notation(first)
    if (row := options.get("row")) is not None and (
        matrices := listed_matrices(first, options.get("sheet"))
    ):
        if row not in range(1, len(matrices) + 1):
            remedy = f"Rows count from 1; there are {len(matrices)}."
            raise InputError("row", f"there is no row {row}", remedy)
        options = {**options, "row": None, "sheet": matrices[int(row) - 1]}
    is_whole_database = options.get("sheet") is None and is_database(first)
    if len(names) > 1 and (is_notation or is_whole_database):
        cause = "only tables in files can be given as several parts"
        raise InputError(listing(names), cause, "To compare models use compare.")
    if is_notation:
        model = model_from_tables([Source("matrix", first.encode())], options)
        return _noting_unused(model, options, "no table is read", "sheet", "decimal", "row")
    paths = [_locate(name) for name in names]
    if is_whole_database:
        model = _from_database(paths[0], options)
        return _noting_unused(model, options, "a database has its own", "encoding")
    sources = []
    texts = []
    for name, path in zip(names, paths, strict=True):
        with located(str(name), ": "):
            data = read_bytes(path)
            text = "" if is_binary(data) else decode(data, options.get("encoding"))
            if path.suffix.lower() in (".toml", ".json") or is_model_text(text):
                if len(names) > 1:
                    remedy = "To compare models use compare."
                    raise InputError("", "a model file stands alone", remedy)
                return _adjusted(with_records(parse_model(text, path.parent), path.parent), options)
        sources.append(Source(str(name), data))
        texts.append(text)
    _refuse(options, "a table", "row")
    model = model_from_tables(sources, options)
    model = with_warnings(model, *_order_notices(names))
    if not any(texts):
        return _noting_unused(model, options, "a workbook has its own", "encoding")
    if all(map(matrix_text.is_notation, texts)):
        return _noting_unused(model, options, "the matrix is not a table", "sheet", "decimal")
    return model


def _order_notices(names: list[PathLike]) -> list[Notice]:
    """If it is the order of the files, and not their names, that says which part each is."""
    if len(names) == 1 or all(role_of_file(str(name)) for name in names):
        return []
    readings = (f"{name} as {role}" for name, role in zip(names, USUAL_ROLES, strict=False))
    return [Notice("parts", f"The files are taken in order: {listing(readings)}.")]


def _noting_unused(model: Model, options: Reading, reason: str, *keys: str) -> Model:
    notices = [unused_option(key, reason) for key in keys if options.get(key) is not None]
    return with_warnings(model, *notices) if notices else model


def _locate(name: PathLike) -> Path:
    path = Path(os.path.expanduser(name))
    if os.path.exists(path):
        return path
    bundled = example_path(str(name))
    if bundled is None:
        remedy = (
            suggest(path.stem, catalogue(), "examples")
            if len(path.parts) == 1
            else "Check the path."
        )
        raise InputError(str(name)[:200], "there is no such file or example", remedy)
    return bundled


def _from_database(path: Path, options: Reading) -> Model:
    from instar.io.databases.collection import load_collection

    row = options.get("row")
    if row is None:
        remedy = "Choose one with --row N, or analyse them all with analyze or analyze_all."
        if names := listed_matrices(path, None):
            cause = f"it holds several matrices: {listing(names)}"
            raise InputError(str(path), cause, "Choose one with --sheet NAME or --row N.")
        raise InputError(str(path), "it is a database of many matrices", remedy)
    return _adjusted(load_collection(path).model(row), {**options, "row": None})


def _from_object(source: Any, options: Reading) -> Model:
    if isinstance(source, Model):
        return _adjusted(source, options)
    if isinstance(source, Mapping) and {"format", "model", "provenance"} & set(source):
        return _adjusted(from_document(source), options)
    is_frame = hasattr(source, "reset_index") and hasattr(source, "columns")
    is_frame = is_frame and set(source.index) != set(source.columns)
    if isinstance(source, Mapping) or (is_frame and is_life_table(frame_sheet(source))):
        _refuse(options, "a life table", *_FOR_OTHER_TABLES)
        return from_life_table(
            source,
            census=options.get("census"),
            where=options.get("where"),
            fertility=options.get("reproduction"),
            daughters=options.get("daughters"),
        )
    _refuse(options, "a matrix", *_FOR_LIFE_TABLES, "sheet", "row")
    given = {
        "matrix": source,
        "reproduction": options.get("reproduction"),
        "clones": options.get("clones"),
    }
    if options.get("transpose"):
        given = {
            key: v if v is None or isinstance(v, str) else np.transpose(v)
            for key, v in given.items()
        }
    return from_matrix(**given)


def _adjusted(model: Model, options: Reading) -> Model:
    """A finished model takes no options for tables, except a rule that splits its matrix."""
    rule = options.get("reproduction")
    _refuse(options, "a model", *_FOR_LIFE_TABLES, *_FOR_OTHER_TABLES)
    if rule is None:
        return model
    whole = _unsplit_matrix(model)
    if whole is None:
        cause = "this model already says which flows are births, or its rates are not plain numbers"
        raise InputError("reproduction", cause, "Leave out the option.")
    split = from_matrix(whole, reproduction=str(rule), stages=list(model.stages)).stages
    stages = {name: altered(split[name], initial=model.stages[name].initial) for name in split}
    return rebuilt(model, stages=stages)


def _unsplit_matrix(model: Model) -> Entries | None:
    position = {name: i for i, name in enumerate(model.stages)}
    triples = []
    for name, stage in model.stages.items():
        if set(stage.to_dict()) - {"contributes", "initial"}:
            return None
        for target, flow in stage.contributes.items():
            if flow.rate.op != "number":
                return None
            triples.append((position[target], position[name], flow.rate.value))
    return Entries.collect(len(position), *zip(*triples, strict=True))


def _refuse(options: Reading, what: str, *keys: str) -> None:
    for key in keys:
        if options.get(key) is not None and options.get(key) is not False:
            raise InputError(key, f"the option does not apply to {what}", "Leave it out.")
