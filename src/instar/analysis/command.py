"""What all commands share: the types of their options, and the `command` decorator."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar

from instar.analysis.alerts import is_inside, warn
from instar.analysis.result import Result
from instar.analysis.unused import unused_options
from instar.errors import unused_option
from instar.io.options import TableLike, spelled_out

P = ParamSpec("P")
R = TypeVar("R")


class Client(Protocol):
    """A Dask client."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...


Scheduler: TypeAlias = str | Client
"""A Dask scheduler's address, or a client."""
Mesh: TypeAlias = int | Mapping[str, int]
"""A number of midpoints, or one for each stage."""
Names: TypeAlias = str | Sequence[str]
"""A list, or one text with commas."""
Uncertainty: TypeAlias = Mapping[str, str] | TableLike
"""{parameter: distribution}, or a table of draws."""


def split_names(names: Names) -> list[str]:
    return [name.strip() for name in (names.split(",") if isinstance(names, str) else names)]


def command(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function public. Its signature shows the options for reading a model, and its result
    notes the options that had no effect. If a user called it, the result gives Python warnings."""
    positional = function.__code__.co_varnames[: function.__code__.co_argcount]

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        result = function(*args, **kwargs)
        given = dict(zip(positional, args, strict=False)) | kwargs
        is_for_user = not is_inside(sys._getframe(1))
        if isinstance(result, Result):
            result._note_unused(unused_options(function.__name__, given, result._given_models))
            if is_for_user:
                result._start_warning()
        elif is_for_user:  # a plain table, which cannot hold notices
            reasons = unused_options(function.__name__, given, [])
            warn(unused_option(name, reason) for name, reason in reasons.items())
        return result

    return spelled_out(run)
