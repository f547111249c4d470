"""The options that say how to read a model. Every command takes them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict, TypeVar

from numpy.typing import ArrayLike

from instar.io.files import PathLike
from instar.model.from_matrices import Counts
from instar.model.model import Model

ModelLike: TypeAlias = Model | PathLike | Sequence[PathLike] | ArrayLike | Mapping[str, Any]
"""A model; a file or an example's name; the files of a matrix's parts; a matrix; a life table."""
TableLike: TypeAlias = PathLike | Mapping[str, Any] | ArrayLike
"""A file, columns by their headings, or a DataFrame."""

Function = TypeVar("Function", bound=Callable[..., Any])


class Run(Protocol):
    """A result to start from."""

    @property
    def provenance(self) -> Any: ...


class Reading(TypedDict, total=False):
    """The options for reading a model:

    set: parameter values that replace the model's own.
    initial: the starting population, as a number for each stage or {stage: number}. For runs it
        may be "equilibrium", "stable", or an earlier run or its saved file.
    census: when a life table of birth rates is counted.
    where: which of the life tables in a file, as {"year": 2020, "sex": "female"}.
    daughters: the share of a life table's births that are female.
    reproduction: which entries of a matrix are births, as a rule such as "first-row" or a file;
        or a file with the birth rates for a life table.
    clones: a file with the matrix of clonal reproduction.
    transpose: the rows of the matrix are the stage of origin.
    sheet: the sheet of a workbook.
    decimal: a table's decimal mark, where it is in doubt.
    encoding: the encoding of a text file, where it is guessed wrongly.
    row: one matrix of a database, counting from 1.
    time_unit: the name of the unit of time.
    """

    set: Mapping[str, Any] | None
    initial: Counts | PathLike | Run | None
    census: Literal["pre", "post", "flow"] | None
    where: Mapping[str, Any] | Sequence[str] | None
    daughters: float | None
    reproduction: PathLike | ArrayLike | None
    clones: PathLike | ArrayLike | None
    transpose: bool
    sheet: str | None
    decimal: Literal["point", "comma", ".", ","] | None
    encoding: str | None
    row: int | None
    time_unit: str | None


_READING = [
    inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if name == "transpose" else None,
        annotation=annotation.__forward_arg__,
    )
    for name, annotation in Reading.__annotations__.items()
]


def spelled_out(function: Function) -> Function:
    """Show each option of `**reading` to help() and inspect. Editors find them in `Reading`."""
    signature = inspect.signature(function)
    *own, last = signature.parameters.values()
    if last.kind is last.VAR_KEYWORD:
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *_READING])
        texts = (inspect.cleandoc(item.__doc__ or "") for item in (function, Reading))
        function.__doc__ = "\n\n".join(texts)
    return function
