"""A reader for R's saved data (serialisation versions 2 and 3), as in R Internals 1.8.

It reads vectors, lists and S4 objects, passes over functions and environments, and runs nothing.
The general readers on PyPI take from 15 seconds to a minute on the matrix databases.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from instar import limits
from instar.errors import InputError
from instar.io.databases.r_streams import NA_INTEGER, TYPE, BinaryStream, damaged, open_stream

T = TypeVar("T")

_DEPTH = 400
_OPENING_BYTES = 28
"""A repeat is looked up by this many of its first bytes, which hold a matrix's shape."""
_LONGEST_REPEAT = 4096
_MOST_OPENINGS = 10_000
_MOST_PER_OPENING = 4

_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10

_SYMBOL = 1
_ENVIRONMENT = 4
_LOGICAL = 10
_STRINGS = 16
_BYTE_CODE = 21
_POINTER = 22
_WEAK_REFERENCE = 23
_S4 = 25
_ALTERNATIVE = 238
_REFERENCE = 255
_PAIRS = frozenset({2, 3, 5, 6, 17})  # pairlist, closure, promise, call, dots
_LISTS = frozenset({19, 20})  # list, expression
_PRIMITIVES = frozenset({7, 8})  # functions that are known by name alone
_NAMED_ENVIRONMENTS = frozenset({247, 248, 249})  # persistent names, packages and namespaces
_NOTHING = frozenset({241, 242, 250, 251, 252, 253, 254})  # NULL, and R's other constants

# The calls among the constants of byte code have types of their own.
_CALLS = frozenset({2, 6})
_CALLS_WITH_ATTRIBUTES = frozenset({239, 240})
_REPEATED_CALL = 243
_CALL_TO_REPEAT = 244


class RObject(NamedTuple):
    """An array, a list of strings (None for NA) or of objects, or None; with its attributes."""

    value: Any
    attributes: dict[str, RObject]
    is_logical: bool = False


NULL = RObject(None, {})


def read_r_objects(data: bytes) -> dict[str, RObject]:
    """The named objects of an .RData file, or the one object of an .rds file."""
    stream, is_workspace = open_stream(data)
    reader = _Reader(stream)
    try:
        reader.header()
        found = reader.read(0)
        return _by_tag(found) if is_workspace else {"object": found}
    except InputError:
        raise
    except RecursionError:
        raise damaged("objects nested too deep") from None
    except (
        struct.error,
        IndexError,
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
    ):
        raise damaged(f"near byte {stream.at:,}") from None


def _by_tag(pairs: RObject) -> dict[str, RObject]:
    return {tag: item for tag, item in pairs.value or () if isinstance(tag, str)}


class _Reader:
    def __init__(self, stream: BinaryStream) -> None:
        self.stream = stream
        self.references: list[RObject] = []
        self.spare = limits.TABLE_CELLS
        """How many numbers compact sequences may still expand to."""
        self.repeats: dict[tuple[Any, bytes], tuple[tuple[bytes, Any], ...]] = {}
        """By how they are read and how they open: some bytes, and what they were read as."""

    def header(self) -> None:
        version = self.stream.integer()
        self.stream.integer()  # the version of R that wrote it
        self.stream.integer()  # the oldest that can read it
        if version not in (2, 3):
            raise damaged(f"format version {version}")
        if version == 3:
            self.stream.encoding = self.stream.word(self.stream.length()).decode()

    def read(self, depth: int) -> RObject:
        if depth > _DEPTH:
            raise damaged(f"objects nested over {_DEPTH} deep")
        stream = self.stream
        flags = stream.integer()
        kind = flags & TYPE
        value: Any = None
        if kind in stream.dtypes:
            value = stream.array(kind)
        elif kind == _STRINGS:
            value = self.stream.strings(self.stream.length(4))
        elif kind in _LISTS:
            value = self.shared(_Reader.items, depth)
        elif kind == _REFERENCE:
            number = flags >> 8 or self.stream.integer()  # a small one is packed into the flags
            return self.references[number - 1]
        elif kind in _NOTHING:
            return NULL
        elif kind in _PAIRS:
            return self.pairs(flags, depth)
        elif kind in _PRIMITIVES:
            stream.word(stream.length())
        elif kind == _BYTE_CODE:
            stream.integer()  # how many calls are repeated
            self.byte_code(depth)
        elif kind != _S4:
            return self.special(flags, depth)
        attributes = self.shared(_Reader.attributes, depth) if flags & _HAS_ATTRIBUTES else {}
        return RObject(value, attributes, kind == _LOGICAL)

    def items(self, depth: int) -> list[RObject]:
        return [self.read(depth + 1) for _ in range(self.stream.length(2))]

    def attributes(self, depth: int) -> dict[str, RObject]:
        return _by_tag(self.read(depth + 1))

    def shared(self, read: Callable[[_Reader, int], T], depth: int) -> T:
        """Most of a database is the same few shapes and tables of stages, again and again. Equal
        bytes give an equal result, so they are read once."""
        start = self.stream.at
        key = (read, self.stream.data[start : start + _OPENING_BYTES])
        earlier = self.repeats.get(key, ())
        for raw, found in earlier:
            if self.stream.data.startswith(raw, start):
                self.stream.at += len(raw)
                return found
        references = len(self.references)
        found = read(self, depth)
        # Bytes that add a reference must be read each time, or later ones would be misnumbered.
        if len(self.references) == references and self.stream.at - start <= _LONGEST_REPEAT:
            if len(self.repeats) >= _MOST_OPENINGS:
                self.repeats.clear()
            latest = (self.stream.data[start : self.stream.at], found)
            self.repeats[key] = (latest, *earlier)[:_MOST_PER_OPENING]
        return found

    def pairs(self, flags: int, depth: int) -> RObject:
        """A linked list as a tuple of (tag, object)."""
        items = []
        before_flags = self.stream.at
        while flags & TYPE in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.read(depth + 1)
            tag = self.read(depth + 1).value if flags & _HAS_TAG else None
            items.append((tag, self.read(depth + 1)))
            before_flags = self.stream.at
            flags = self.stream.integer()
        self.stream.at = before_flags  # those flags belong to the tail
        if (last := self.read(depth + 1)) is not NULL:
            items.append((None, last))
        return RObject(tuple(items), {})

    def byte_code(self, depth: int) -> None:
        """Pass over a compiled function: its instructions, and then its constants."""
        self.read(depth + 1)
        for _ in range(self.stream.length(1)):
            kind = self.stream.integer()
            if kind == _BYTE_CODE:
                self.byte_code(depth + 1)
            else:
                self.constant(kind, depth + 1)

    def constant(self, kind: int, depth: int) -> None:
        """Pass over a constant of byte code: a linked list of calls, or any other object."""
        while kind in (*_CALLS, *_CALLS_WITH_ATTRIBUTES, _CALL_TO_REPEAT):
            if kind == _CALL_TO_REPEAT:
                self.stream.integer()  # its number
                kind = self.stream.integer()
            if kind in _CALLS_WITH_ATTRIBUTES:
                self.read(depth + 1)
            self.read(depth + 1)  # its tag
            self.constant(self.stream.integer(), depth + 1)
            kind = self.stream.integer()
        if kind == _REPEATED_CALL:
            self.stream.integer()
        else:
            self.read(depth + 1)

    def special(self, flags: int, depth: int) -> RObject:
        """Compact vectors and symbols are read; environments and pointers are passed over."""
        kind = flags & TYPE
        if kind == _ALTERNATIVE:
            return self.alternative(*(self.read(depth + 1) for _ in range(3)))
        if kind == _SYMBOL:
            self.references.append(RObject(self.stream.strings(1)[0], {}))
            return self.references[-1]
        self.references.append(NULL)
        if kind in _NAMED_ENVIRONMENTS:
            self.stream.integer()
            self.stream.strings(self.stream.length(4))
        elif kind == _ENVIRONMENT:
            self.stream.integer()  # whether it is locked
            for _ in ("enclosure", "frame", "hash table", "attributes"):
                self.read(depth + 1)
        elif kind in (_POINTER, _WEAK_REFERENCE):
            if kind == _POINTER:
                self.read(depth + 1)  # what it protects
                self.read(depth + 1)  # its tag
            if flags & _HAS_ATTRIBUTES:
                self.read(depth + 1)
        else:
            cause = f"it is damaged, or holds something other than data (R type {kind})"
            raise InputError("", cause, "In R, save the table alone: save(x, file = ...).")
        return NULL

    def alternative(self, about: RObject, state: RObject, attributes: RObject) -> RObject:
        """R's compact forms of a vector."""
        form = about.value[0][1].value
        if form in ("compact_intseq", "compact_realseq"):
            length, start, step = state.value.tolist()
            self.spare -= int(length)
            if length < 0 or self.spare < 0 or not abs(start) + abs(step) < 2**31:
                raise damaged(f"a sequence of {length:,.0f} numbers")
            numbers = start + step * np.arange(length)
            dtype = float if form == "compact_realseq" else np.int32
            return RObject(numbers.astype(dtype), _by_tag(attributes))
        if form != "deferred_string" and not form.startswith("wrap_"):
            return NULL  # only the package that made it can read it
        inner = state.value[0][1] if isinstance(state.value, tuple) else state.value[0]
        if form == "deferred_string":
            known = [x == x and x != NA_INTEGER for x in inner.value.tolist()]
            texts = [f"{x:.15g}" if ok else None for x, ok in zip(inner.value, known, strict=True)]
            return RObject(texts, _by_tag(attributes))
        return RObject(inner.value, _by_tag(attributes), inner.is_logical)
