"""The three ways in which R writes numbers and strings (XDR, native binary and ASCII), and the
compression around them."""

from __future__ import annotations

import bz2
import codecs
import lzma
import re
import struct
import zlib
from typing import Any

import numpy as np

from instar import limits
from instar.errors import InputError

NA_INTEGER = -(2**31)
TYPE = 255
"""Each object starts with flags, whose lowest byte is its type."""
CHARACTERS = 9
_LATIN1 = 1 << 14
_UTF8 = 1 << 15
_PIECE_BYTES = 1 << 24
_XZ_MEMORY = 1 << 28
_ZSTD = b"\x28\xb5\x2f\xfd"
_CODES = {10: "i4", 13: "i4", 14: "f8", 15: "c16", 24: "u1"}
"""Logical, integer, real, complex and raw vectors."""


def damaged(detail: str) -> InputError:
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
                    raise damaged("its compressed data end early")
                pieces.append(piece)
                size += len(piece)
                if size > limits.UNPACKED_BYTES:
                    cause = f"it unpacks to over {limits.UNPACKED_BYTES // 10**6} MB"
                    raise InputError("", cause, "Save a part of the database.")
        except (zlib.error, lzma.LZMAError, OSError, EOFError) as error:
            raise damaged(str(error)) from None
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


class BinaryStream:
    def __init__(self, data: bytes, at: int, byte_order: str = ">") -> None:
        self.data = data
        self.at = at
        self.encoding = "utf-8"
        """Of the strings that name none."""
        self.dtypes = {kind: np.dtype(byte_order + code) for kind, code in _CODES.items()}
        self._integer = struct.Struct(f"{byte_order}i").unpack_from
        self._two_integers = struct.Struct(f"{byte_order}ii").unpack_from
        self._no_string = struct.pack(f"{byte_order}ii", CHARACTERS, -1)

    def integer(self) -> int:
        self.at += 4
        value: int = self._integer(self.data, self.at - 4)[0]
        return value

    def length(self, bytes_each: int = 1) -> int:
        """A declared length, which the rest of the file must be able to hold."""
        length = self.integer()
        if not 0 <= length * bytes_each <= len(self.data) - self.at:
            raise damaged(f"byte {self.at - 4:,} declares {length:,} items")
        return length

    def word(self, length: int) -> bytes:
        self.at += length
        return self.data[self.at - length : self.at]

    def array(self, kind: int) -> Any:
        dtype = self.dtypes[kind]
        values = np.frombuffer(self.data, dtype, self.length(dtype.itemsize), self.at)
        self.at += values.nbytes
        return values

    def strings(self, count: int) -> list[str | None]:
        data = self.data
        at = self.at
        found: list[str | None] = []
        text = None
        latest = self._no_string
        for _ in range(count):
            if data.startswith(latest, at):  # a column of metadata is mostly runs of one string
                found.append(text)
                at += len(latest)
                continue
            flags, length = self._two_integers(data, at)
            at += 8
            if flags & TYPE != CHARACTERS or not -1 <= length <= len(data) - at:
                raise damaged(f"a bad string at byte {at:,}")
            if length < 0:
                text = None
                latest = data[at - 8 : at]
            else:
                text = self.decoded(data[at : at + length], flags)
                latest = data[at - 8 : at + length]
                at += length
            found.append(text)
        self.at = at
        return found

    def decoded(self, raw: bytes, flags: int) -> str:
        unmarked = "utf-8" if flags & _UTF8 else self.encoding
        try:
            return raw.decode("latin-1" if flags & _LATIN1 else unmarked)
        except (UnicodeDecodeError, LookupError):
            return raw.decode("latin-1")


class TextStream(BinaryStream):
    """From save(ascii = TRUE): a line for each item, with C's escapes in strings."""

    def line(self) -> bytes:
        start = self.at
        self.at = self.data.index(b"\n", start) + 1
        return self.data[start : self.at - 1].rstrip(b"\r")

    def integer(self) -> int:
        line = self.line()
        return NA_INTEGER if line == b"NA" else int(line)

    def real(self) -> float:
        line = self.line().decode()
        return np.nan if line == "NA" else float.fromhex(line) if "x" in line else float(line)

    def word(self, length: int) -> bytes:
        escaped = self.line().replace(b"\\\\", b"\\134").replace(b"\\?", b"?")
        return codecs.decode(escaped, "unicode_escape").encode("latin-1")

    def array(self, kind: int) -> Any:
        dtype = self.dtypes[kind]
        read = {
            "i": self.integer,
            "f": self.real,
            "c": lambda: complex(self.real(), self.real()),
            "u": lambda: int(self.line(), 16),
        }[dtype.kind]
        return np.array([read() for _ in range(self.length())], dtype)

    def strings(self, count: int) -> list[str | None]:
        found: list[str | None] = []
        for _ in range(count):
            flags = self.integer()
            length = self.integer()
            found.append(None if length < 0 else self.decoded(self.word(length), flags))
        return found


def open_stream(data: bytes) -> tuple[BinaryStream, bool]:
    """The stream at its version number, and whether it is a workspace or a single object."""
    if data.startswith(_ZSTD):
        remedy = 'In R, save it again with compress = "gzip".'
        raise InputError("", "it is compressed with zstd", remedy)
    data = _unpacked(data)
    found = re.match(rb"(RD[XAB][23]\r?\n)?([XAB])\r?\n", data)
    if found is None:
        raise InputError("", "it is not data saved by R", "In R, use save(x, file = ...).")
    is_workspace = bool(found[1])
    if found[2] == b"A":
        return TextStream(data, found.end()), is_workspace
    is_little_endian = found[2] == b"B" and not data.startswith(b"\0", found.end())
    return BinaryStream(data, found.end(), "<" if is_little_endian else ">"), is_workspace
