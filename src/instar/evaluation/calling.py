"""How solvers are marked for compiling, how Python calls them, and how they call a model's rates.

Nothing here imports Numba. `machine_code/` does, and only when a solver has to be compiled.
"""

from __future__ import annotations

import ctypes
import functools
import struct
import threading
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from instar.arrays import Floats
from instar.evaluation.machine_code import arguments, keys, loading, store
from instar.evaluation.machine_code.arguments import Signature
from instar.evaluation.machine_code.marked import Marked, call_address
from instar.interrupts import Background

_LOCK = threading.RLock()
"""Threads that want the same solver wait for the first to compile it."""


class Kernel(Marked):
    """A solver's entry point. It has machine code for each signature that it is called with, and
    other threads run during a call. It returns None, or a number of the type it is annotated with.
    """

    every: ClassVar[list[Kernel]] = []

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, **options)
        self.entries: dict[Signature, tuple[loading.Entry, struct.Struct]] = {}
        self._compilations: dict[Signature, Background[loading.ObjectCode]] = {}
        self.every.append(self)

    def __call__(self, *given: Any) -> Any:
        signature, words = arguments.flattened(given)
        entry, layout = self.entries.get(signature) or self._prepare(signature)
        block = ctypes.create_string_buffer(layout.size)
        layout.pack_into(block, 0, 0, *words)
        if entry(block):
            raise RuntimeError(f"the compiled function {self.name} raised an exception")
        if self.returns is None:
            return None
        return self.returns(layout.unpack_from(block)[0])

    def needs_compiling(self) -> bool:
        """Whether there is no machine code for it yet, for any signature."""
        if self.entries:
            return False
        return not any(store.holds(folder, stem) for folder, stem in self._places)

    @functools.cached_property
    def _places(self) -> list[tuple[store.Folder, str]]:
        """Where its files may be, and how their names start there."""
        places = [(store.cache_folder(), keys.cached_stem(self))]
        if store.SHIPPED.is_dir():
            places.append((store.SHIPPED, keys.shipped_stem(self)))
        return places

    def _prepare(self, signature: Signature) -> tuple[loading.Entry, struct.Struct]:
        with _LOCK:
            if signature not in self.entries:
                entry = self._stored(signature) or self._compiled(signature)
                self.entries[signature] = entry, arguments.layout(signature, self.returns)
        return self.entries[signature]

    def _stored(self, signature: Signature) -> loading.Entry | None:
        for folder, stem in self._places:
            code = store.read(folder, keys.file_name(stem, signature))
            if code and not loading.missing_symbols(code):
                return loading.load(code)
        return None

    def _compiled(self, signature: Signature) -> loading.Entry:
        """LLVM takes seconds over one call, and Numba cannot safely be cut short. So Ctrl-C ends
        only the wait, which the next call takes up."""

        def compile_it() -> loading.ObjectCode:
            from instar.evaluation.machine_code.compiler import compile_kernel

            return compile_kernel(self, signature, loading.host())

        if signature not in self._compilations:
            self._compilations[signature] = Background(compile_it)
        code = self._compilations[signature].result()
        if missing := loading.missing_symbols(code):  # LLVM would end the process
            raise RuntimeError(f"{self.name} needs {', '.join(missing)}, which cannot be found")
        folder, stem = self._places[0]
        store.keep(folder, keys.file_name(stem, signature), code)
        return loading.load(code)


def kernel(function: Callable[..., Any]) -> Any:
    """For functions that Python calls."""
    return Kernel(function)


def inner(function: Callable[..., Any]) -> Any:
    """For functions that only compiled code calls."""
    return Marked(function)


def inlined(function: Callable[..., Any]) -> Any:
    """The same, for small ones in hot loops, which LLVM is asked to copy into their callers."""
    return Marked(function, forceinline=True)


def summing(function: Callable[..., Any]) -> Any:
    """For sums, which vectorise only if they may be reordered."""
    return Kernel(function, fastmath=("reassoc",))


def allocating(function: Callable[..., Any]) -> Any:
    """For functions that make arrays. The others do without reference counts, which would triple
    their time."""
    return Kernel(function, _nrt=True)


class Rates(NamedTuple):
    """A native function with its constants."""

    address: int
    constants: Floats


@inner
def call_rates(rates: Rates, count: int, shared: Floats, columns: Floats, out: Floats) -> None:
    """Fill the first `count` columns of `out`, which must be as wide as `columns`."""
    call_address(rates.address, count, columns.shape[1], rates.constants, shared, columns, out)
