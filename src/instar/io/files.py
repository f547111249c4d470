"""Bytes and text in, and files written whole or not at all."""

from __future__ import annotations

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from instar import limits
from instar.errors import InputError

PathLike = str | os.PathLike[str]

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int = limits.FILE_BYTES) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("", "this is not an ordinary file", "Give the path of a file.")
        if status.st_size > most:
            raise InputError("", f"the file is over {most // 10**6} MB", "Split or shorten it.")
        return path.read_bytes()
    except OSError as error:
        raise InputError("", f"cannot read it ({error.strerror})", "Check the path.") from None


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with Unix line ends, from any common encoding."""
    try:
        text = data.decode(encoding) if encoding else _detect(data)
    except LookupError:
        raise InputError("encoding", f"{encoding!r} is unknown", "Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        remedy = "Save it as UTF-8, or name its encoding with --encoding."
        raise InputError("", f"the text cannot be decoded ({error})", remedy) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        raise InputError("", "this is not a text file", "Save it as CSV, xlsx or TOML.")
    return text


def _detect(data: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(name)
    # UTF-16 without a mark has a zero in every other byte, for as long as the text is ASCII.
    head = data[:4000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return _legacy(data)


def _legacy(data: bytes) -> str:
    """Western text has lone accented letters; only other scripts are worth guessing at."""
    if re.search(rb"[\x80-\xff]{4}", data):
        from charset_normalizer import from_bytes

        common = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "koi8_r", "euc_jp"]
        if best := from_bytes(data, cp_isolation=common).best():
            return str(best)
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("mac_roman")


@contextmanager
def replacing(destination: PathLike) -> Iterator[Path]:
    """A scratch path that takes the destination's place only if the block succeeds."""
    path = Path(os.path.realpath(Path(destination).expanduser()))
    scratch = path.with_name(f".{os.urandom(6).hex()}{path.suffix}")
    try:
        if path.exists() and not path.is_file():
            raise InputError(str(destination), "this is not an ordinary file", "Name a file.")
        # Renaming over a file asks only the folder's permission, and root may write to anything.
        if path.exists() and not (path.stat().st_mode & _WRITABLE and os.access(path, os.W_OK)):
            remedy = "Make it writable, or choose another name."
            raise InputError(str(destination), "the file is read-only", remedy)
        scratch.touch(exist_ok=False)
        try:
            yield scratch
            if path.exists():
                scratch.chmod(stat.S_IMODE(path.stat().st_mode))
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        remedy = "Check that the folder exists and can be written to."
        raise InputError(str(destination), f"cannot write it ({error.strerror})", remedy) from None


def write_text(destination: PathLike, text: str) -> None:
    with replacing(destination) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
