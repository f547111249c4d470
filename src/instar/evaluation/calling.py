"""What compiled solvers need in order to call a model's rates by address."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from instar.arrays import Floats

# Solvers allocate nothing, so they do without reference counts, which would triple their time.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner = njit(**_OPTIONS, **_NO_WRAPPERS)
"""For functions that only compiled code calls."""
inlined = njit(**_OPTIONS, **_NO_WRAPPERS, forceinline=True)
summing = njit(**_OPTIONS, fastmath={"reassoc"})
"""For sums, which vectorise only if they may be reordered."""

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from instar\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any]) -> Any:
    """A solver's entry point, cached on disk. Numba would notice changes only in its own file, so
    the cache is stamped with every source that goes into it."""
    compiled: Any = njit(cache=True, **_OPTIONS)(function)
    if hasattr(compiled, "_cache"):
        sources = sources_of(Path(function.__code__.co_filename))
        stamp = zlib.crc32("".join(text for _, text in sorted(sources.items())).encode())
        compiled._cache._cache_file._source_stamp = stamp
    return compiled


def sources_of(entry: Path) -> dict[Path, str]:
    """The text of each file of compiled code that an entry point reaches, and of each file that one
    of those imports from, since their constants and records are compiled in too."""
    found: dict[Path, str] = {}
    waiting = [entry]
    while waiting:
        path = waiting.pop()
        if path in found or not path.is_file():
            continue
        text = found[path] = path.read_text(encoding="utf-8")
        if "from instar.evaluation.calling import" not in text:
            continue
        for module, names in _IMPORT.findall(text):
            place = _PACKAGE.joinpath(*module.split("."))
            if place.is_dir():
                waiting += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
            else:
                waiting.append(place.with_suffix(".py"))
    return found


class Rates(NamedTuple):
    """A native function with its constants."""

    address: int
    constants: Floats


@intrinsic
def _call(
    _: Any,
    address: Any,
    count: Any,
    stride: Any,
    constants: Any,
    shared: Any,
    columns: Any,
    out: Any,
) -> Any:
    arrays = (constants, shared, columns, out)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = [
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(arrays, args[3:], strict=True)
        ]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in (*args[1:3], *data)])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*args[1:3], *data])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, *arrays), emit


@inner
def call_rates(rates: Rates, count: int, shared: Floats, columns: Floats, out: Floats) -> None:
    """Fill the first `count` columns of `out`, which must be as wide as `columns`."""
    _call(rates.address, count, columns.shape[1], rates.constants, shared, columns, out)
