"""Stages that are given as matrices of numbers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError
from instar.model.entries import Entries
from instar.model.stage import Stage

PARTS = {
    "survival": "becomes",
    "reproduction": "produces",
    "clones": "clones",
    "unsplit": "contributes",
}
"""The parts of a projection matrix, and the key of a stage that fills each."""


class MatrixStages(Mapping[str, Stage]):
    """Stages kept as matrices, so that a large one costs no object per entry."""

    def __init__(
        self, names: Sequence[str], parts: Mapping[str, Entries], initial: Floats | None = None
    ) -> None:
        self.names = tuple(names)
        self.parts = {part: parts.get(part) or Entries.collect(len(names)) for part in PARTS}
        self.initial = initial
        self._position = {name: position for position, name in enumerate(self.names)}
        for entries in self.parts.values():
            for bad in np.flatnonzero(~(entries.values >= 0) | np.isinf(entries.values))[:1]:
                origin, target = self.names[entries.columns[bad]], self.names[entries.rows[bad]]
                raise InputError(
                    f"the entry from {origin} to {target}",
                    f"it is {entries.values[bad]:g}",
                    "Entries are chances or numbers of offspring: finite, and 0 or more.",
                )

    def __getitem__(self, name: str) -> Stage:
        return Stage(**self.words(name))

    def __contains__(self, name: object) -> bool:
        return name in self._position

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def words(self, name: str) -> dict[str, Any]:
        """One stage as a model file holds it."""
        column = self._position[name]
        words: dict[str, Any] = {}
        for part, entries in self.parts.items():
            start, stop = entries.columns.searchsorted((column, column + 1))
            if stop > start:
                targets = [self.names[row] for row in entries.rows[start:stop]]
                rates = entries.values[start:stop].tolist()
                words[PARTS[part]] = dict(zip(targets, rates, strict=True))
        if self.initial is not None and self.initial[column]:
            words["initial"] = float(self.initial[column])
        return words
