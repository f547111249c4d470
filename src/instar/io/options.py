"""The options that say how to read a model. Every command takes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypedDict

from instar.io.files import PathLike


class Reading(TypedDict, total=False):
    set: Mapping[str, Any] | None
    """Parameter values that replace the model's own."""
    initial: Any
    """The starting population: a number for each stage, or {stage: number}."""
    census: str | None
    """For a life table of birth rates: "pre", "post" or "flow"."""
    reproduction: PathLike | None
    """Which entries of a matrix are births: a rule such as "first-row", or a file."""
    clones: PathLike | None
    """A file with the matrix of clonal reproduction."""
    transpose: bool
    """The rows of the matrix are the stage of origin."""
    sheet: str | None
    """The sheet of a workbook."""
    decimal: str | None
    """ "point" or "comma", where a table leaves it in doubt."""
    encoding: str | None
    """The encoding of a text file, where it is guessed wrongly."""
    row: int | None
    """One matrix of a database, counting from 1."""
    time_unit: str | None
    """The name of the unit of time, for a table."""
