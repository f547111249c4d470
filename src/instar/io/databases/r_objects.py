"""A reader for R's saved data (XDR serialisation, versions 2 and 3), as in R Internals 1.8.

It reads vectors, lists and S4 objects, and runs nothing. The general readers on PyPI take from
15 seconds to a minute on the matrix databases.
"""

from __future__ import annotations

import bz2
import lzma
import struct
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from instar import limits
from instar.errors import InputError

T = TypeVar("T")

NA_INTEGER = -(2**31)
_DEPTH = 100
_PIECE_BYTES = 1 << 24
_XZ_MEMORY = 1 << 28
_OPENING_BYTES = 28
"""A repeat is looked up by this many of its first bytes, which hold a matrix's shape."""
_LONGEST_REPEAT = 4096
_MOST_OPENINGS = 10_000
_MOST_PER_OPENING = 4

# Each object starts with flags, whose lowest byte is its type.
_TYPE = 255
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_LATIN1 = 1 << 14

_SYMBOL = 1
_ENVIRONMENT = 4
_CHARACTERS = 9
_LOGICAL = 10
_STRINGS = 16
_POINTER = 22
_S4 = 25
_ALTERNATIVE = 238
_REFERENCE = 255
_PAIRS = frozenset({2, 3, 5, 6, 17})  # pairlist, closure, promise, call, dots
_LISTS = frozenset({19, 20})  # list, expression
_NAMED_ENVIRONMENTS = frozenset({247, 248, 249, 250})  # packages, namespaces and the like
_NOTHING = frozenset({241, 242, 251, 252, 253, 254})  # NULL, and R's other built-in constants
# Logical, integer, real, complex and raw.
_CODES = {10: ">i4", 13: ">i4", 14: ">f8", 15: ">c16", 24: "u1"}
_ARRAYS = {kind: np.dtype(code) for kind, code in _CODES.items()}

_NO_STRING = struct.pack(">ii", _CHARACTERS, -1)
"""How NA is written."""
_INTEGER = struct.Struct(">i").unpack_from
_TWO_INTEGERS = struct.Struct(">ii").unpack_from


class RObject(NamedTuple):
    """An array, a list of strings (None for NA) or of objects, or None; with its attributes."""

    value: Any
    attributes: dict[str, RObject]
    is_logical: bool = False


NULL = RObject(None, {})


def read_r_objects(data: bytes) -> dict[str, RObject]:
    """The named objects of an .RData file, or the one object of an .rds file."""
    data = _unpacked(data)
    is_workspace = data[:5] in (b"RDX2\n", b"RDX3\n")
    start = 5 if is_workspace else 0
    if data[start : start + 2] != b"X\n":
        raise InputError(
            "", "it is not R data in the usual binary format", "In R, use save(x, file = ...)."
        )
    reader = _Reader(data, start + 2)
    try:
        reader.header()
        found = reader.read(0)
        return _by_tag(found) if is_workspace else {"object": found}
    except InputError:
        raise
    except (
        struct.error,
        IndexError,
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
    ):
        raise _damaged(f"near byte {reader.at:,}") from None


def _damaged(detail: str) -> InputError:
    return InputError(
        "", f"the file is damaged or cut short ({detail})", "Download or save it again."
    )


def _unpacked(data: bytes) -> bytes:
    """Undo gzip, bzip2 or xz a piece at a time, so that a huge result is refused in time."""
    pieces = []
    size = 0
    while unpacker := _unpacker(data):
        try:
            while not unpacker.eof:
                piece = unpacker.decompress(data, _PIECE_BYTES)
                data = getattr(unpacker, "unconsumed_tail", b"")
                if not piece and not unpacker.eof:
                    raise _damaged("its compressed data end early")
                pieces.append(piece)
                size += len(piece)
                if size > limits.UNPACKED_BYTES:
                    cause = f"it unpacks to over {limits.UNPACKED_BYTES // 10**6} MB"
                    raise InputError("", cause, "Save a part of the database.")
        except (zlib.error, lzma.LZMAError, OSError, EOFError) as error:
            raise _damaged(str(error)) from None
        data = unpacker.unused_data
    return b"".join(pieces) if pieces else data


def _unpacker(data: bytes) -> Any:
    if data.startswith(b"\x1f\x8b"):
        return zlib.decompressobj(wbits=31)
    if data.startswith(b"BZh"):
        return bz2.BZ2Decompressor()
    if data.startswith(b"\xfd7zXZ"):
        return lzma.LZMADecompressor(memlimit=_XZ_MEMORY)
    return None


def _by_tag(pairs: RObject) -> dict[str, RObject]:
    return {tag: item for tag, item in pairs.value or () if isinstance(tag, str)}


class _Reader:
    def __init__(self, data: bytes, at: int) -> None:
        self.data = data
        self.at = at
        self.references: list[RObject] = []
        self.spare = limits.TABLE_CELLS
        """How many numbers compact sequences may still expand to."""
        self.repeats: dict[tuple[Any, bytes], tuple[tuple[bytes, Any], ...]] = {}
        """By how they are read and how they open: some bytes, and what they were read as."""

    def integer(self) -> int:
        self.at += 4
        value: int = _INTEGER(self.data, self.at - 4)[0]
        return value

    def length(self, bytes_each: int) -> int:
        """A declared length, which the rest of the file must be able to hold."""
        (length,) = _INTEGER(self.data, self.at)
        self.at += 4
        if not 0 <= length * bytes_each <= len(self.data) - self.at:
            raise _damaged(f"byte {self.at - 4:,} declares {length:,} items")
        return length

    def header(self) -> None:
        version = self.integer()
        self.integer()  # the version of R that wrote it
        self.integer()  # the oldest that can read it
        if version not in (2, 3):
            raise _damaged(f"format version {version}")
        if version == 3:
            encoding_name = self.length(1)
            self.at += encoding_name

    def strings(self, count: int) -> list[str | None]:
        data = self.data
        at = self.at
        found: list[str | None] = []
        text = None
        latest = _NO_STRING
        for _ in range(count):
            if data.startswith(latest, at):  # a column of metadata is mostly runs of one string
                found.append(text)
                at += len(latest)
                continue
            flags, length = _TWO_INTEGERS(data, at)
            at += 8
            if flags & _TYPE != _CHARACTERS or not -1 <= length <= len(data) - at:
                raise _damaged(f"a bad string at byte {at:,}")
            if length < 0:
                text = None
                latest = data[at - 8 : at]
            else:
                text = _decoded(data[at : at + length], flags)
                latest = data[at - 8 : at + length]
                at += length
            found.append(text)
        self.at = at
        return found

    def read(self, depth: int) -> RObject:
        if depth > _DEPTH:
            raise _damaged(f"objects nested over {_DEPTH} deep")
        (flags,) = _INTEGER(self.data, self.at)
        self.at += 4
        kind = flags & _TYPE
        value: Any = None
        if kind in _ARRAYS:
            dtype = _ARRAYS[kind]
            value = np.frombuffer(self.data, dtype, self.length(dtype.itemsize), self.at)
            self.at += value.nbytes
        elif kind == _STRINGS:
            value = self.strings(self.length(8))
        elif kind in _LISTS:
            value = self.shared(_Reader.items, depth)
        elif kind == _REFERENCE:
            number = flags >> 8 or self.integer()  # a small one is packed into the flags
            return self.references[number - 1]
        elif kind in _NOTHING:
            return NULL
        elif kind in _PAIRS:
            return self.pairs(flags, depth)
        elif kind != _S4:
            return self.special(flags, depth)
        attributes = self.shared(_Reader.attributes, depth) if flags & _HAS_ATTRIBUTES else {}
        return RObject(value, attributes, kind == _LOGICAL)

    def items(self, depth: int) -> list[RObject]:
        return [self.read(depth + 1) for _ in range(self.length(4))]

    def attributes(self, depth: int) -> dict[str, RObject]:
        return _by_tag(self.read(depth + 1))

    def shared(self, read: Callable[[_Reader, int], T], depth: int) -> T:
        """Most of a database is the same few shapes and tables of stages, again and again. Equal
        bytes give an equal result, so they are read once."""
        start = self.at
        key = (read, self.data[start : start + _OPENING_BYTES])
        earlier = self.repeats.get(key, ())
        for raw, found in earlier:
            if self.data.startswith(raw, start):
                self.at += len(raw)
                return found
        references = len(self.references)
        found = read(self, depth)
        # Bytes that add a reference must be read each time, or later ones would be misnumbered.
        if len(self.references) == references and self.at - start <= _LONGEST_REPEAT:
            if len(self.repeats) >= _MOST_OPENINGS:
                self.repeats.clear()
            latest = (self.data[start : self.at], found)
            self.repeats[key] = (latest, *earlier)[:_MOST_PER_OPENING]
        return found

    def pairs(self, flags: int, depth: int) -> RObject:
        """A linked list as a tuple of (tag, object)."""
        items = []
        while flags & _TYPE in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.read(depth + 1)
            tag = self.read(depth + 1).value if flags & _HAS_TAG else None
            items.append((tag, self.read(depth + 1)))
            flags = self.integer()
        self.at -= 4  # those flags belong to the tail
        if (last := self.read(depth + 1)) is not NULL:
            items.append((None, last))
        return RObject(tuple(items), {})

    def special(self, flags: int, depth: int) -> RObject:
        """Compact vectors and symbols are read; environments and pointers are passed over."""
        kind = flags & _TYPE
        if kind == _ALTERNATIVE:
            return self.alternative(*(self.read(depth + 1) for _ in range(3)))
        if kind == _SYMBOL:
            self.references.append(RObject(self.strings(1)[0], {}))
            return self.references[-1]
        self.references.append(NULL)
        if kind in _NAMED_ENVIRONMENTS:
            self.integer()
            self.strings(self.length(8))
        elif kind == _ENVIRONMENT:
            self.at += 4  # whether it is locked
            for _ in ("enclosure", "frame", "hash table", "attributes"):
                self.read(depth + 1)
        elif kind == _POINTER:
            for _ in ("protected value", "tag"):
                self.read(depth + 1)
            if flags & _HAS_ATTRIBUTES:
                self.read(depth + 1)
        else:
            cause = f"it is damaged, or holds something other than data (R type {kind})"
            raise InputError("", cause, "In R, save the database alone: save(comadre, file = ...).")
        return NULL

    def alternative(self, about: RObject, state: RObject, attributes: RObject) -> RObject:
        """R's compact forms of a vector."""
        form = about.value[0][1].value
        if form in ("compact_intseq", "compact_realseq"):
            length, start, step = state.value.tolist()
            self.spare -= int(length)
            if length < 0 or self.spare < 0 or not abs(start) + abs(step) < 2**31:
                raise _damaged(f"a sequence of {length:,.0f} numbers")
            numbers = start + step * np.arange(length)
            dtype = float if form == "compact_realseq" else np.int32
            return RObject(numbers.astype(dtype), _by_tag(attributes))
        inner = state.value[0][1] if isinstance(state.value, tuple) else state.value[0]
        if form == "deferred_string":
            known = [x == x and x != NA_INTEGER for x in inner.value.tolist()]
            texts = [f"{x:.15g}" if ok else None for x, ok in zip(inner.value, known, strict=True)]
            return RObject(texts, _by_tag(attributes))
        if not form.startswith("wrap_"):
            raise _damaged(f"an unknown kind of vector, {form[:40]!r}")
        return RObject(inner.value, _by_tag(attributes), inner.is_logical)


def _decoded(raw: bytes, flags: int) -> str:
    try:
        return raw.decode("latin-1" if flags & _LATIN1 else "utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")
