"""Functions that are to be compiled, as they stand until then."""

from __future__ import annotations

import builtins
import functools
from collections.abc import Callable
from typing import Any

from instar.arrays import Floats


class Marked:
    """A Python function, with the options that Numba is to compile it with."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.function = function
        self.options = options
        self.name = function.__name__

    @functools.cached_property
    def returns(self) -> Any:
        """The type that it is annotated to return, or None."""
        hint = self.function.__annotations__["return"]
        if isinstance(hint, str):
            return (vars(builtins) | self.function.__globals__)[hint]
        return hint


def call_address(
    address: int,
    count: int,
    stride: int,
    constants: Floats,
    shared: Floats,
    columns: Floats,
    out: Floats,
) -> None:
    """Call the rates that `native.py` compiled to this address. `compiler.py` has the body."""
    raise TypeError("only compiled code can call an address")
