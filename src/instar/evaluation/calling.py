"""What compiled solvers need in order to call a model's rates by address."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from instar.arrays import Floats

# Solvers allocate nothing, so they do without reference counts, which would triple their time.
inner = njit(
    nogil=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
)
inlined = njit(
    nogil=True,
    error_model="numpy",
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    forceinline=True,
)
summing = njit(nogil=True, error_model="numpy", _nrt=False, fastmath={"reassoc"})
"""For sums, which vectorise only if they may be reordered."""


def kernel(function: Callable[..., Any]) -> Any:
    """A solver's entry point, cached on disk. Numba would notice changes only in its own file, so
    the cache is stamped with every source that goes into it."""
    compiled: Any = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(function)
    if hasattr(compiled, "_cache"):
        compiled._cache._cache_file._source_stamp = _stamp(
            Path(function.__code__.co_filename).parent
        )
    return compiled


def _stamp(folder: Path) -> int:
    """A checksum of a solver's own folder, and of the compiled code that solvers share."""
    package = Path(__file__).parents[1]
    shared = [Path(__file__), package / "numerics" / "sampling.py"]
    if folder.name == "transport":
        shared += sorted((folder.parent / "points").glob("field*.py"))
    return zlib.crc32(
        b"".join(path.read_bytes() for path in [*sorted(folder.glob("*.py")), *shared])
    )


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
