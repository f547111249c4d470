"""Object files on disk: those that came in a wheel, and those in the user's cache.

A file is a checksum, a line with the symbols that the code needs, and the code. One that cannot be
read, or is damaged, counts as absent. One that cannot be written is done without.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
from pathlib import Path

from instar.evaluation.machine_code.loading import ObjectCode

Folder = Path | None
"""None for a user who has no home."""

SHIPPED = Path(__file__).with_name("precompiled")
MOST_KEPT = 200
"""Files in the cache, of about 200 kB each. Beyond this the oldest are removed."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_ANY_NAME = f"*-{'[0-9a-f]' * 24}-{'[0-9a-f]' * 24}.bin"
"""Narrow, since the folder that the user names may hold other things."""


def cache_folder() -> Folder:
    if chosen := os.environ.get("INSTAR_CACHE"):
        return Path(chosen).absolute()
    usual = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    if caches := os.environ.get(usual):
        return Path(caches, "instar").absolute()
    try:
        return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "instar"
    except RuntimeError:
        return None


def holds(folder: Folder, stem: str) -> bool:
    try:
        return folder is not None and any(name.startswith(stem) for name in os.listdir(folder))
    except OSError:
        return False


def read(folder: Folder, name: str) -> ObjectCode | None:
    if folder is None:
        return None
    try:
        content = (folder / name).read_bytes()
    except OSError:
        return None
    body = content[_CHECKSUM_BYTES:]
    if content[:_CHECKSUM_BYTES] != _checksum(name, body):
        return None
    symbols, _, code = body.partition(b"\n")
    return ObjectCode(code, symbols.decode().split())


def write(folder: Path, name: str, code: ObjectCode) -> None:
    """The file appears whole or not at all, however many processes are writing it."""
    body = " ".join(code.symbols).encode() + b"\n" + code.content
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f"{os.urandom(8).hex()}.part"
    try:
        draft.write_bytes(_checksum(name, body) + body)
        draft.replace(folder / name)
    finally:
        draft.unlink(missing_ok=True)


def keep(folder: Folder, name: str, code: ObjectCode) -> None:
    """Add a file to the cache, if that can be done."""
    if folder is None:
        return
    with contextlib.suppress(OSError):
        write(folder, name, code)
        by_age = sorted(folder.glob(_ANY_NAME), key=os.path.getmtime)
        for path in by_age[:-MOST_KEPT]:
            path.unlink()


def _checksum(name: str, body: bytes) -> bytes:
    return hashlib.sha256(name.encode() + body).digest()
