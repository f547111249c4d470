"""A file that gains a line for each finished point, so that a sweep can resume."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import Any

from instar.errors import InputError
from instar.io.files import PathLike, write_text


class Checkpoint:
    """The first line has the seed, and a digest of all else that decides the results."""

    def __init__(self, path: PathLike, question: Any, seed: int) -> None:
        self._path = Path(path)
        self.seed = seed
        self.done: dict[int, Any] = {}
        digest = hashlib.sha256(json.dumps(question, sort_keys=True).encode()).hexdigest()
        if not self._path.exists():
            write_text(self._path, json.dumps({"sweep": digest, "seed": seed}) + "\n")
            return
        try:
            first, *lines = self._path.read_text(encoding="utf-8", errors="replace").split("\n")
            header = json.loads(first)
            self.seed = {digest: header["seed"]}[header["sweep"]]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                str(path),
                "it is not a checkpoint of this sweep",
                "Delete it, or choose another name.",
            ) from None
        for line in lines:
            with contextlib.suppress(ValueError, TypeError):  # a line that was cut short
                position, found = json.loads(line)
                self.done[position] = found

    def add(self, position: int, found: Any) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps([position, found]))
            file.flush()
            os.fsync(file.fileno())
