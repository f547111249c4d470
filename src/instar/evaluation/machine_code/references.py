"""A type for Numba: a named tuple that is handed on as one pointer.

Numba passes a tuple as all its parts, and an array as seven or more, so a call inside a solver
would take hundreds of machine arguments. Most of the time of compiling went on those. Here the
entry point writes each tuple to memory once, and a function reads only the fields that it uses.

Such a tuple can be read by name or by a constant index, unpacked, and passed on. It cannot be
looped over, or share a variable with a tuple that compiled code has made.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
)

WORD = ir.IntType(64)
WORD_BYTES = 8
_ARRAY_WORDS = 5
"""Numba's array has these, and then its shape and its strides."""
_GENERATOR_WORDS = 9


class Reference(types.BaseTuple):  # type: ignore[misc]
    def __init__(self, kind: Any, members: Sequence[Any]) -> None:
        self.kind = kind
        self.fields = kind._fields
        self.types = tuple(members)
        self.count = len(members)
        self.offsets = [sum(map(_words, members[:index])) for index in range(self.count)]
        self.words = sum(map(_words, members))
        super().__init__(f"&{kind.__name__}")

    @property
    def key(self) -> Any:
        return self.kind, self.types

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Any:
        return self.types[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.types)

    def place(self, context: Any, builder: Any, pointer: Any, index: int) -> Any:
        """Where a field is. A tuple inside this one lies there whole."""
        member = self.types[index]
        start = builder.gep(pointer, [WORD(0), WORD(self.offsets[index])], inbounds=True)
        held = context.get_value_type(member)
        return builder.bitcast(start, held if isinstance(member, Reference) else held.as_pointer())

    def read(self, context: Any, builder: Any, pointer: Any, index: int) -> Any:
        member = self.types[index]
        place = self.place(context, builder, pointer, index)
        if isinstance(member, Reference):
            return place
        return impl_ret_borrowed(context, builder, member, builder.load(place))


def _words(member: Any) -> int:
    if isinstance(member, Reference):
        return member.words
    if isinstance(member, types.BaseTuple):
        return sum(1 if isinstance(item, Reference) else _words(item) for item in member)
    if isinstance(member, types.Array):
        return _ARRAY_WORDS + 2 * member.ndim
    return _GENERATOR_WORDS if isinstance(member, types.NumPyRandomGeneratorType) else 1


def promise_constancy(function: Any) -> None:
    """Tell LLVM that nothing changes the tuples that a function is given, so that it may keep
    their fields in registers. No other argument points to an array of words."""
    for argument in function.args:
        pointee = getattr(argument.type, "pointee", None)
        if isinstance(pointee, ir.ArrayType) and pointee.element == WORD:
            argument.attributes.add("noalias")
            argument.attributes.align = WORD_BYTES
            argument.attributes.dereferenceable = WORD_BYTES * pointee.count


@register_model(Reference)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, ir.ArrayType(WORD, kind.words).as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind[kind.fields.index(name)] if name in kind.fields else None


@lower_getattr_generic(Reference)
def _by_name(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    return kind.read(context, builder, pointer, kind.fields.index(name))


@lower_builtin("static_getitem", Reference, types.IntegerLiteral)
def _by_index(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return signature.args[0].read(context, builder, *given)
