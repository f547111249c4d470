"""The C entry point of a solver, which unpacks the block that `arguments.py` has filled."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from instar.evaluation.machine_code import arguments
from instar.evaluation.machine_code.arguments import Signature
from instar.evaluation.machine_code.loading import ENTRY
from instar.evaluation.machine_code.references import WORD, WORD_BYTES, Reference

# Places in NumPy's C structures, in words. They are part of its binary interface.
_HEADER = object.__basicsize__ // WORD_BYTES
_ARRAY_DATA = _HEADER
_ARRAY_SHAPE = _HEADER + 2
_ARRAY_STRIDES = _HEADER + 3
_RECORD_DATA = _HEADER + 1
_BIT_GENERATOR = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
"""Numba's names for the first words of NumPy's `bitgen_t`."""

_MOST_BY_VALUE = 2
"""Tuples with no more fields than this stay as they are, like those that compiled code makes."""
_SIMPLE = {
    arguments.FLOAT: types.float64,
    arguments.INTEGER: types.int64,
    arguments.BOOLEAN: types.boolean,
    arguments.NONE: types.none,
    arguments.GENERATOR: types.NumPyRandomGeneratorType("NumPyRandomGeneratorType"),
}


def numba_types(signature: Signature) -> tuple[Any, ...]:
    kinds = iter(signature)
    return tuple(_numba_type(kind, kinds) for kind in kinds)


def _numba_type(kind: tuple[Any, ...], following: Iterator[tuple[Any, ...]]) -> Any:
    match kind:
        case arguments.ARRAY, dtype, dimensions, is_contiguous:
            return types.Array(from_dtype(dtype), dimensions, "C" if is_contiguous else "A")
        case arguments.RECORD, dtype:
            return from_dtype(dtype)
        case arguments.TUPLE, own_class, length:
            members = [_numba_type(next(following), following) for _ in range(length)]
            if own_class is not tuple and length > _MOST_BY_VALUE:
                return Reference(own_class, members)
            return types.BaseTuple.from_types(members, own_class)
    return _SIMPLE[kind[0]]


def entry_module(compiled: Any, returns: Any) -> Any:
    """The LLVM module with the entry point to what Numba has compiled."""
    context = compiled.target_context
    given = compiled.signature.args
    result_type = compiled.signature.return_type
    module = context.create_module(ENTRY)
    function = ir.Function(module, ir.FunctionType(ir.IntType(32), [WORD.as_pointer()]), ENTRY)
    builder = ir.IRBuilder(function.append_basic_block())
    (block,) = function.args

    reader = _Reader(context, builder, block)
    values = [reader.value(kind) for kind in given]
    callee = context.declare_function(module, compiled.fndesc)
    status, result = context.call_conv.call_function(builder, callee, result_type, given, values)
    if returns is not None:
        if isinstance(result_type, types.EnumMember):
            result_type = result_type.dtype
        wanted = types.float64 if returns is float else types.int64
        result = context.cast(builder, result, result_type, wanted)
        builder.store(builder.bitcast(result, WORD), block)
    builder.ret(builder.zext(status.is_error, ir.IntType(32)))
    return module


class _Reader:
    """Emits the instructions that turn the block's words, in order, into Numba's values."""

    def __init__(self, context: Any, builder: Any, block: Any) -> None:
        self.context = context
        self.builder = builder
        self.words = (self._word(block, index) for index in itertools.count(1))

    def value(self, kind: Any) -> Any:
        context, builder = self.context, self.builder
        held = context.get_value_type(kind)
        if isinstance(kind, Reference):
            pointer = cgutils.alloca_once(builder, held.pointee)
            self._fill(kind, pointer)
            return pointer
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, [self.value(member) for member in kind])
        word = next(self.words)
        if isinstance(kind, types.Array):
            return self._array(kind, word)
        if isinstance(kind, types.Record):
            return builder.inttoptr(self._word(word, _RECORD_DATA), held)
        if isinstance(kind, types.NumPyRandomGeneratorType):
            return self._generator(kind, word)
        if kind == types.none:
            return context.get_dummy_value()
        if kind == types.boolean:
            return builder.trunc(word, held)
        return builder.bitcast(word, held)

    def _fill(self, kind: Reference, pointer: Any) -> None:
        for index, member in enumerate(kind):
            place = kind.place(self.context, self.builder, pointer, index)
            if isinstance(member, Reference):
                self._fill(member, place)
            else:
                self.builder.store(self.value(member), place)

    def _word(self, address: Any, index: int) -> Any:
        if address.type == WORD:
            address = self.builder.inttoptr(address, WORD.as_pointer())
        return self.builder.load(self.builder.gep(address, [WORD(index)]))

    def _array(self, kind: Any, address: Any) -> Any:
        context, builder = self.context, self.builder
        array = context.make_array(kind)(context, builder)
        shape = self._word(address, _ARRAY_SHAPE)
        strides = self._word(address, _ARRAY_STRIDES)
        populate_array(
            array,
            data=builder.inttoptr(self._word(address, _ARRAY_DATA), array.data.type),
            shape=[self._word(shape, axis) for axis in range(kind.ndim)],
            strides=[self._word(strides, axis) for axis in range(kind.ndim)],
            itemsize=context.get_abi_sizeof(context.get_data_type(kind.dtype)),
            meminfo=None,
        )
        return array._getvalue()

    def _generator(self, kind: Any, address: Any) -> Any:
        generator = self.context.make_helper(self.builder, kind)
        bits_type = self.context.data_model_manager[kind].get_type("bit_generator")
        bits = self.context.make_helper(self.builder, bits_type)
        for index, name in enumerate(_BIT_GENERATOR):
            setattr(bits, name, self._word(address, index))
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()
