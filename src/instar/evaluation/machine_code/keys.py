"""The names of object files. Each holds a hash of all that went into the file, so none goes stale.

In the cache that is the code and the constants as they are in memory, which is what Numba reads,
with the versions and the processor. So a solver is compiled again only if it has itself changed.

A wheel's files serve any version of Python, whose bytecode differs, and need no Numba. They go by
the text of the whole package instead.
"""

from __future__ import annotations

import enum
import functools
import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numpy as np

from instar.evaluation.machine_code import loading
from instar.evaluation.machine_code.arguments import Signature
from instar.evaluation.machine_code.marked import Marked
from instar.version import __version__

_HERE = Path(__file__).parent
_PACKAGE = _HERE.parents[1]
_DIGITS = 24


def cached_stem(kernel: Marked) -> str:
    versions = (sys.version, np.__version__, llvmlite.__version__, _numba_version())
    target = (*_platform(), *loading.host(), os.environ.get("NUMBA_BOUNDSCHECK"))
    parts = [_COMPILER, *versions, *target, *_described(kernel, set())]
    return f"{kernel.name}-{_hash(parts)}"


def shipped_stem(kernel: Marked) -> str:
    parts = [kernel.function.__module__, __version__, _package_text(), *_platform()]
    return f"{kernel.name}-{_hash(parts)}"


def file_name(stem: str, signature: Signature) -> str:
    return f"{stem}-{_hash(_described(signature, set()))}.bin"


def _hash(parts: Iterable[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:_DIGITS]


def _text_hash(folder: Path) -> str:
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py")):
        digest.update(name.encode() + b"\0" + (folder / name).read_bytes() + b"\0")
    return digest.hexdigest()


_COMPILER = _text_hash(_HERE)


@functools.cache
def _package_text() -> str:
    return _text_hash(_PACKAGE)


def _platform() -> tuple[object, ...]:
    """The size of an object's header sets where the entry point finds an array's data."""
    return sys.platform, loading.architecture(), object.__basicsize__


def _numba_version() -> bytes:
    """The file that states it. Importing Numba, or its metadata, is slower than a short run."""
    spec = importlib.util.find_spec("numba")
    if spec is None or spec.origin is None:
        return b""
    return Path(spec.origin).with_name("_version.py").read_bytes()


def _described(value: Any, seen: set[Any]) -> Iterator[object]:
    """All that compiled code can learn from a value, in terms that any process would repeat."""
    if isinstance(value, Marked):
        yield value.options
        yield from _described(value.function, seen)
    elif isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if value not in seen:
            seen.add(value)
            yield from _described(_ingredients(value), seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from _described(value.co_consts, seen)
    elif isinstance(value, np.ndarray | np.generic):
        yield value.dtype.descr, value.shape, value.tobytes()
    elif isinstance(value, np.dtype):
        yield value.descr, value.itemsize
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _described(item, seen)
    elif isinstance(value, enum.EnumMeta):
        yield dict(value.__members__)
    elif isinstance(value, type):
        yield value.__name__, getattr(value, "_fields", None), getattr(value, "_field_defaults", 0)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    else:
        yield value


def _ingredients(function: FunctionType) -> tuple[Any, ...]:
    """Its code and defaults, and whatever it names outside itself, also as `module.name`."""
    names = sorted(_names(function.__code__))
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    named = [function.__globals__[name] for name in names if name in function.__globals__]
    named += cells
    modules = set()
    for value in named:  # it grows, since a module may lead to another
        if _is_unversioned_module(value) and value not in modules:
            modules.add(value)
            named += [vars(value)[name] for name in names if name in vars(value)]
    returns = function.__annotations__.get("return")
    return function.__code__, function.__defaults__, str(returns), *named


def _is_unversioned_module(value: Any) -> bool:
    if not isinstance(value, ModuleType):
        return False
    package = value.__name__.partition(".")[0]
    return package != "numpy" and package not in sys.stdlib_module_names


def _names(code: CodeType) -> set[str]:
    nested = [_names(item) for item in code.co_consts if isinstance(item, CodeType)]
    return set(code.co_names).union(*nested)
