"""What every result has: its keys, warnings, withheld numbers, provenance and ways out."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, overload

import numpy as np

from instar.analysis.context import Context
from instar.errors import InputError, Notice, Undefined
from instar.io.files import PathLike, write_text
from instar.model.model import Model
from instar.presenter import presenter
from instar.records import Record
from instar.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

T = TypeVar("T")
Table = list[list[Any]]
"""Rows of plain values, the first being the headings."""

LOCAL_OPTIONS = ("threads", "scheduler")
"""They say where work is done, and never change its result."""
FIGURE_ENDINGS = (".png", ".svg", ".pdf")
RESULT_ENDINGS = (".json", ".csv", ".tsv", ".txt", ".xlsx", *FIGURE_ENDINGS)


class quantity(Generic[T]):
    """A key of a result, worked out on first use. It is None if that raises `Undefined`."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, result: None, owner: type) -> Self: ...
    @overload
    def __get__(self, result: Result, owner: type) -> T | None: ...
    def __get__(self, result: Result | None, owner: type) -> Self | T | None:
        if result is None:
            return self
        value = result._attempt(self.name.rstrip("_"), lambda: self.compute(result))
        vars(result)[self.name] = value
        return value


class Result:
    """The answer to one question. Its attributes are the keys of `--json`."""

    _command: ClassVar[str]
    _plain_keys: ClassVar[tuple[str, ...]] = ()
    """Attributes that are keys although they are not a `quantity`."""

    def __init__(self, models: Iterable[Model], options: Mapping[str, Any]) -> None:
        self._models, self._options = list(models), dict(options)
        self._notices = [notice for model in self._models for notice in model.warnings]
        self._reasons: dict[str, str] = {}
        self._seed: int | None = None

    @property
    def _model(self) -> Model:
        return self._models[0]

    def _attempt(self, key: str, compute: Callable[[], T]) -> T | None:
        try:
            with np.errstate(all="ignore"):
                value = compute()
            if isinstance(value, float) and not math.isfinite(value):
                raise Undefined("it is beyond the range of floating point")
        except Undefined as reason:
            self._reasons[key] = str(reason)
            return None
        return value

    def _record(self, key: str, **parts: Callable[[], Any]) -> Record:
        """An object whose parts are each given or withheld."""
        return Record({name: self._attempt(f"{key}.{name}", part) for name, part in parts.items()})

    def _keys(self) -> list[str]:
        classes = reversed(type(self).__mro__)
        lazy = [n for c in classes for n, item in vars(c).items() if isinstance(item, quantity)]
        return list(dict.fromkeys([*self._plain_keys, *lazy]))

    @property
    def warnings(self) -> list[Notice]:
        """What was assumed or looks wrong, each with a `code` and a `message`."""
        return list(dict.fromkeys(self._notices))

    @property
    def undefined(self) -> dict[str, str]:
        """Why each key that is None has no value. Parts of a key are joined with a dot."""
        for key in self._keys():
            getattr(self, key)
        return dict(self._reasons)

    @cached_property
    def error(self) -> dict[str, Any]:
        """The estimated absolute numerical error by key, wherever there is a mesh or a time
        step."""
        return self._errors()

    def _errors(self) -> dict[str, Any]:
        return {}

    @staticmethod
    def _nested(dotted: Mapping[str, Any]) -> dict[str, Any]:
        """From keys such as "generation_time.cohort" to objects of the result's own shape."""
        found: dict[str, Any] = {}
        for key, value in dotted.items():
            *path, last = key.split(".")
            functools.reduce(lambda inner, part: inner.setdefault(part, {}), path, found)[last] = (
                value
            )
        return found

    @cached_property
    def provenance(self) -> Record:
        """Enough to repeat the result: the model in full, the options, the seed and the version."""
        documents = [model.to_dict() for model in self._models]
        return Record(
            command=self._command,
            model=documents[0] if len(documents) == 1 else documents or None,
            options={
                key: value
                for key, value in self._options.items()
                if value is not None and key not in LOCAL_OPTIONS
            },
            seed=self._seed,
            version=__version__,
        )

    @property
    def context(self) -> Context:
        """The model, options and tables behind the keys, from which it is printed and drawn."""
        return Context(
            models=tuple(self._models),
            options=MappingProxyType(self._options),
            seed=self._seed,
            reasons=MappingProxyType(self._reasons),
            tables=self._tables,
            details=self._details,
        )

    def _details(self) -> Record:
        return Record()

    def to_dict(self) -> dict[str, Any]:
        """Every key, as plain values that JSON can hold."""
        keys = [*self._keys(), "error", "undefined", "warnings", "provenance"]
        return {key.rstrip("_"): plain(getattr(self, key)) for key in keys}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    def _tables(self) -> dict[str, Table]:
        """The result as titled tables. The first is the one for CSV."""
        raise NotImplementedError

    def to_pandas(self) -> pd.DataFrame:
        return frame(next(iter(self._tables().values())))

    def plot(self, kind: str | None = None) -> Figure:
        """A Matplotlib figure. An unknown `kind` is answered with the list of those that apply."""
        return presenter().figure(self, kind)

    def save(self, path: PathLike, plot: str | None = None) -> None:
        """Write the result as json, csv, tsv, txt, xlsx, png, svg or pdf, by the file's ending."""
        from instar.io.tables.write_tables import write_tables

        ending = check_ending(path, RESULT_ENDINGS)
        if ending in FIGURE_ENDINGS:
            presenter().save_figure(self.plot(plot), path)
        elif ending in (".json", ".txt"):
            write_text(path, (self.to_json() if ending == ".json" else str(self)) + "\n")
        else:
            tables = list(self._tables().items())
            write_tables(path, dict(tables if ending == ".xlsx" else tables[:1]))

    def __repr__(self) -> str:
        return presenter().text(self)

    def _repr_html_(self) -> str:
        return presenter().html(self)


def check_ending(path: PathLike, endings: tuple[str, ...]) -> str:
    ending = Path(path).suffix.lower()
    if ending not in endings:
        raise InputError(str(path), "its ending names no format", f"Use {', '.join(endings)}.")
    return ending


def frame(table: Table) -> pd.DataFrame:
    """A table as a DataFrame, indexed by its first column."""
    import pandas as pd

    rows = [[np.nan if value is None else value for value in row] for row in table[1:]]
    return pd.DataFrame(rows, columns=table[0]).set_index(table[0][0])


def columns_to_table(columns: Mapping[str, Any]) -> Table:
    return [list(columns), *map(list, zip(*map(plain, columns.values()), strict=True))]


def flattened(value: Any, path: str = "") -> Iterable[tuple[str, Any]]:
    """The single values inside nested objects, by their dotted paths."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from flattened(item, f"{path}.{key}" if path else key)
    elif not isinstance(value, list | tuple | np.ndarray):
        yield path, value


def plain(value: Any) -> Any:
    """Lists, dicts and finite numbers; anything not finite becomes None."""
    if isinstance(value, np.ndarray):
        clean = value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if clean else plain(value.tolist())
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Notice):
        return dict(vars(value))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int) else str(value)
