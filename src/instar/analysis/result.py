"""What every result has: its keys, warnings, withheld numbers, provenance and ways out."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, overload

import numpy as np

from instar.analysis.alerts import warn
from instar.analysis.context import Context
from instar.analysis.levels.tables import relabelled
from instar.arrays import Floats
from instar.errors import InputError, Notice, Undefined, unused_option
from instar.io.files import PathLike, write_text
from instar.lifecycle.groups.expansion import as_given
from instar.lifecycle.groups.families import Families, families_of
from instar.model.model import Model, given_model
from instar.presenter import presenter
from instar.records import ByName, Record, as_records
from instar.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

T = TypeVar("T")
V = TypeVar("V")
Table = list[list[Any]]
"""Rows of plain values, the first being the headings."""

LOCAL_OPTIONS = ("threads", "scheduler")
"""They say where work is done, and never change its result."""
FIGURE_ENDINGS = (".png", ".svg", ".pdf")
RESULT_ENDINGS = (".json", ".csv", ".tsv", ".txt", ".xlsx", *FIGURE_ENDINGS)


class quantity(Generic[T]):
    """A key of a result, worked out on first use. It is None if that raises `Undefined`."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        inherited = getattr(owner.__mro__[1], name, None)
        if self.__doc__ is None and isinstance(inherited, quantity):
            self.__doc__ = inherited.__doc__

    @overload
    def __get__(self, result: None, owner: type) -> Self: ...
    @overload
    def __get__(self: quantity[dict[str, V]], result: Result, owner: type) -> ByName[V] | None: ...
    @overload
    def __get__(self, result: Result, owner: type) -> T | None: ...
    def __get__(self, result: Result | None, owner: type) -> Any:
        if result is None:
            return self
        value = as_records(result._attempt(self.name.rstrip("_"), lambda: self.compute(result)))
        if value is not None and result._is_expanded:
            result._as_solved[self.name] = value
            value = as_records(result._in_users_names(self.name, value))
        vars(result)[self.name] = value
        result._warn()
        return value


class Result:
    """The answer to one question. Its attributes are the keys of `--json`."""

    _command: ClassVar[str]
    _plain_keys: ClassVar[tuple[str, ...]] = ()
    """Attributes that are keys although they are not a `quantity`."""
    _before_pickling: ClassVar[tuple[str, ...]] = ()
    """What is worked out then and goes along, so that a copy need not repeat the search or run."""

    def __init__(self, models: Iterable[Model], options: Mapping[str, Any]) -> None:
        self._models = list(models)
        self._given_models = self._models
        self._settling_part: Model | None = None
        """For questions about equilibria: the model without tallies that would grow for ever."""
        """As they were read, before any merging of stages or other change."""
        self._options = dict(options)
        self._notices = [notice for model in self._models for notice in model.warnings]
        self._reasons: dict[str, str] = {}
        self._as_solved: dict[str, Any] = {}
        """With groups: the keys by level alone, from which others are worked out."""
        self._seed: int | None = None
        self._unused: dict[str, str] = {}
        """Why each option that had no effect had none."""
        self._warned: frozenset[Notice] | None = None
        """The notices that Python has been told of. None for a result that Instar asked for."""

    def __getstate__(self) -> dict[str, Any]:
        """Engines, which hold compiled code, are private cached properties. They are left out, to
        be made again if a key that is still to be worked out needs them."""
        state = {name: getattr(self, name) for name in self._before_pickling}
        for name, value in vars(self).items():
            is_cached = isinstance(getattr(type(self), name, None), cached_property)
            if not (is_cached and name.startswith("_")):
                state[name] = value
        if not isinstance(self._options.get("scheduler"), str | None):
            # A connection to a cluster cannot be copied, so what is left is worked out locally.
            state["_options"] = self._options | {"scheduler": None}
        return state

    def _note_unused(self, reasons: Mapping[str, str]) -> None:
        for name, reason in reasons.items():
            if name not in self._unused:
                self._unused[name] = reason
                self._notices.append(unused_option(name, reason))

    def _start_warning(self) -> None:
        """From now on, notices that change what a number means are also Python warnings."""
        self._warned = frozenset()
        self._warn()

    def _warn(self) -> None:
        if self._warned is not None:
            new = [notice for notice in dict.fromkeys(self._notices) if notice not in self._warned]
            self._warned = self._warned.union(new)
            warn(new)

    @cached_property
    def _late_notices(self) -> list[Notice]:
        """Those that take more work to find, and so wait until `warnings` is read."""
        return []

    @property
    def _model(self) -> Model:
        """The one that is worked on."""
        return self._settling_part or self._models[0]

    @property
    def _families(self) -> Families:
        return families_of(self._models[0])

    @property
    def _is_expanded(self) -> bool:
        return len(self._models) == 1 and given_model(self._models[0]) is not None

    def _in_users_names(self, key: str, value: Any) -> Any:
        """A key as it is shown, for a model whose groups and matrices have been expanded."""
        if key != "parameters":
            return value
        labelled = self._families.labelled
        reasons = relabelled(self._reasons, labelled)
        self._reasons.clear()  # in place, since each `context` is a view of it
        self._reasons |= reasons
        return relabelled(value, labelled)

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

    def _needs(self, key: str) -> Any:
        """Another key's value; if that is undefined, so is this one, for the same reason."""
        value = getattr(self, key)
        if value is None:
            raise Undefined(self._reasons[key.rstrip("_")])
        return self._as_solved.get(key, value)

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
        late = self._late_notices
        self._notices += [notice for notice in late if notice not in self._notices]
        self._warn()
        return list(dict.fromkeys(self._notices))

    @property
    def undefined(self) -> ByName[str]:
        """Why each key that is None has no value. Parts of a key are joined with a dot."""
        for key in self._keys():
            getattr(self, key)
        return ByName(self._reasons)

    @cached_property
    def error(self) -> Record:
        """The estimated absolute numerical error by key, wherever there is a mesh or a time
        step."""
        return as_records(self._errors())

    def _errors(self) -> dict[str, Any]:
        return {}

    @staticmethod
    def _nested(dotted: Mapping[str, Any]) -> dict[str, Any]:
        """From keys such as "generation_time.cohort" to objects of the result's own shape."""
        found: dict[str, Any] = {}
        for key, value in dotted.items():
            *path, last = key.split(".")
            inner = found
            for part in path:
                inner = inner.setdefault(part, {})
            inner[last] = value
        return found

    @cached_property
    def provenance(self) -> Record:
        """Enough to repeat the result: the model in full, the options, the seed and the version."""
        documents = [as_given(model).to_dict() for model in self._models]
        return Record(
            command=self._command,
            model=documents[0] if len(documents) == 1 else documents or None,
            options=Record(
                (key, value)
                for key, value in self._options.items()
                if value is not None and key not in LOCAL_OPTIONS
            ),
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
            note=self._notices.append,
        )

    def _details(self) -> Record:
        return Record()

    def to_dict(self) -> dict[str, Any]:
        """Every key, as plain values that JSON can hold."""
        keys = [*self._keys(), "error", "undefined", "warnings", "provenance"]
        return {key.rstrip("_"): plain(getattr(self, key)) for key in keys}

    def to_json(self) -> str:
        """What `--json` prints."""
        return json.dumps(self.to_dict(), allow_nan=False)

    def _tables(self) -> dict[str, Table]:
        """The result as titled tables. The first is the one for CSV."""
        raise NotImplementedError

    def to_pandas(self) -> pd.DataFrame:
        """The main table, which is also what a CSV file holds."""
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


def by_names(models: Sequence[Model]) -> dict[str, Model]:
    """The models by their names, numbered where those do not tell them apart."""
    names = [model.name for model in models]
    if "" in names or len(set(names)) < len(names):
        names = [f"{name or 'model'} {position}" for position, name in enumerate(names, 1)]
    return dict(zip(names, models, strict=True))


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


def labelled_matrix(key: str, matrix: Callable[[], tuple[Floats, list[str]]]) -> pd.DataFrame:
    """A matrix over classes as a DataFrame, or an error that says why there is none."""
    import pandas as pd

    try:
        values, classes = matrix()
    except Undefined as reason:
        raise InputError(key, f"it is withheld: {reason}") from None
    rows = pd.Index(classes, name="to")
    columns = pd.Index(classes, name="from")
    return pd.DataFrame(values, index=rows, columns=columns, copy=True)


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
