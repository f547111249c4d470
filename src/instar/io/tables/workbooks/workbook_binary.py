"""The merged cells, and the formulas without a value, of xls and xlsb workbooks.

Both are runs of records, each with a type and a length ([MS-XLS] and [MS-XLSB]). An xls file keeps
them in a compound file ([MS-CFB]), whose streams are chains of sectors.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from enum import IntEnum
from zipfile import ZipFile

from instar.io.tables.cells import UNCALCULATED
from instar.io.tables.workbooks.workbook_xml import (
    SOME_ERROR,
    Marks,
    Span,
    check_extent,
    linked_paths,
)

_ERRORS = {7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_ENTRY = struct.Struct("<64s52xiI4x")
"""In a compound file's directory: a stream's name, first sector and size."""
_SHORT_STREAM = 4096
_SHORT_SECTOR = 64
_CALCULATION_FLAGS = slice(24, 25)
_CALCULATE_ON_LOAD = 1
_EMPTY_TEXT = (b"\x17\x00\x00", b"\x17\x00\x01")
"""How a formula spells "", in either encoding."""


class Xls(IntEnum):
    FORMULA = 0x0006
    END = 0x000A
    SHEET = 0x0085
    MERGED = 0x00E5
    TRUTH_OR_ERROR = 0x0205
    SHARED_FORMULA = 0x04BC
    START = 0x0809


class Outcome(IntEnum):
    """What an xls formula gave, if not a number."""

    ERROR = 2
    EMPTY = 3


class Xlsb(IntEnum):
    ROW = 0
    ERROR = 3
    FORMULA_NUMBER = 9
    FORMULA_ERROR = 11
    SHEET = 156
    CALCULATION = 157
    MERGED = 176


def inspect_xls(data: bytes) -> list[Marks]:
    stream = _workbook_stream(data)
    sheets = (body for kind, body in _xls_records(stream, 0) if kind == Xls.SHEET)
    return [_xls_sheet(stream, int.from_bytes(body[:4], "little")) for body in sheets]


def _xls_records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Those of the section that starts here, with any charts inside it."""
    depth = 0
    while at + 4 <= len(stream):
        kind, length = struct.unpack_from("<HH", stream, at)
        yield kind, stream[at + 4 : at + 4 + length]
        at += 4 + length
        depth += (kind == Xls.START) - (kind == Xls.END)
        if depth <= 0:
            return


def _xls_sheet(stream: bytes, start: int) -> Marks:
    marks = Marks()
    empty = []
    writes_empty_text = False
    for kind, body in _xls_records(stream, start):
        if kind == Xls.MERGED:
            marks.merged += [Span(*span) for span in struct.iter_unpack("<4H", body[2:])]
        elif kind == Xls.TRUTH_OR_ERROR:
            row, column, code, is_error = struct.unpack_from("<HH2xBB", body)
            if is_error:
                marks.failures[row, column] = _ERRORS.get(code, SOME_ERROR)
        elif kind == Xls.FORMULA and body[12:14] == b"\xff\xff":
            row, column, outcome, code = struct.unpack_from("<HH2xBxB", body)
            if outcome == Outcome.ERROR:
                marks.failures[row, column] = _ERRORS.get(code, SOME_ERROR)
            elif outcome == Outcome.EMPTY and not any(text in body[22:] for text in _EMPTY_TEXT):
                empty.append((row, column))
        elif kind == Xls.SHARED_FORMULA:
            writes_empty_text |= any(text in body[10:] for text in _EMPTY_TEXT)
    # Libraries that cannot calculate store empty text, even for a formula that cannot give it.
    if not writes_empty_text:
        marks.failures |= dict.fromkeys(empty, UNCALCULATED)
    return marks


def _sector_numbers(data: bytes) -> list[int]:
    return [number for (number,) in struct.iter_unpack("<i", data)]


def _chain(sectors: bytes, size: int, following: list[int], first: int) -> bytes:
    pieces: list[bytes] = []
    while first >= 0:
        if len(pieces) * size > len(sectors):
            raise ValueError("its sectors run in a circle")
        pieces.append(sectors[first * size : (first + 1) * size])
        first = following[first]
    return b"".join(pieces)


def _workbook_stream(data: bytes) -> bytes:
    shift, directory, short_table, more = struct.unpack_from("<30xH16xi8xi4xi", data)
    size = 1 << shift
    sectors = data[size:]

    def sector(number: int) -> bytes:
        return sectors[number * size : (number + 1) * size]

    # The header lists the first sectors of the table of links; further lists follow in a chain.
    listed = _sector_numbers(data[76:512])
    while more >= 0 and len(listed) * size < len(data):
        *numbers, more = _sector_numbers(sector(more))
        listed += numbers
    following = _sector_numbers(b"".join(sector(number) for number in listed if number >= 0))
    entries = list(_ENTRY.iter_unpack(_chain(sectors, size, following, directory)))
    for name, first, length in entries:
        if name.decode("utf-16-le", "replace").partition("\0")[0].lower() in ("workbook", "book"):
            if length >= _SHORT_STREAM:
                return _chain(sectors, size, following, first)
            _, root_start, _ = entries[0]  # the root's stream holds all the short ones
            short_sectors = _chain(sectors, size, following, root_start)
            short_links = _sector_numbers(_chain(sectors, size, following, short_table))
            return _chain(short_sectors, _SHORT_SECTOR, short_links, first)
    raise ValueError("it is encrypted, or is no spreadsheet")


def inspect_xlsb(archive: ZipFile) -> list[Marks]:
    paths = linked_paths(archive, "workbook.bin")
    found = []
    records = list(_xlsb_records(archive.read("xl/workbook.bin")))
    # Libraries that cannot calculate store 0 for each formula, and ask the spreadsheet to do it.
    is_pending = any(
        kind == Xlsb.CALCULATION and int.from_bytes(body[_CALCULATION_FLAGS]) & _CALCULATE_ON_LOAD
        for kind, body in records
    )
    for kind, body in records:
        if kind == Xlsb.SHEET:
            (length,) = struct.unpack_from("<8xI", body)
            link = body[12 : 12 + 2 * length].decode("utf-16-le")
            found.append(_xlsb_sheet(archive.read(paths[link]), is_pending))
    return found


def _xlsb_records(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        kind, at = _seven_bits_a_byte(data, at)
        length, at = _seven_bits_a_byte(data, at)
        yield kind, data[at : at + length]
        at += length


def _seven_bits_a_byte(data: bytes, at: int) -> tuple[int, int]:
    """A number whose bytes have their top bit set if more follow, and the position after it."""
    number = 0
    for count, byte in enumerate(data[at : at + 4]):
        number |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return number, at + count + 1
    raise ValueError("a record is cut short")


def _xlsb_sheet(data: bytes, is_pending: bool) -> Marks:
    marks = Marks()
    row = 0
    for kind, body in _xlsb_records(data):
        if kind == Xlsb.ROW:
            (row,) = struct.unpack_from("<I", body)
        elif kind in (Xlsb.ERROR, Xlsb.FORMULA_ERROR):
            column, code = struct.unpack_from("<I4xB", body)
            check_extent(row + 1, column + 1)
            marks.failures[row, column] = _ERRORS.get(code, SOME_ERROR)
        elif kind == Xlsb.FORMULA_NUMBER and is_pending:
            column, value = struct.unpack_from("<I4xd", body)
            check_extent(row + 1, column + 1)
            if value == 0:
                marks.failures[row, column] = UNCALCULATED
        elif kind == Xlsb.MERGED:
            marks.merged.append(Span(*struct.unpack_from("<4I", body)))
    return marks
