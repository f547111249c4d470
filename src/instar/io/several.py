"""Several models at once: from a list, and with the files of one matrix's parts kept together.

`U.csv F.csv` is one matrix wherever it is given. Files are taken as parts if their names say so and
their numbers allow it; or, with names that say nothing, if the first holds only survival and the
rest hold none of its growth. A notice then says how they were read.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, Never

import numpy as np
from numpy.typing import ArrayLike

from instar.arrays import Floats
from instar.errors import Notice, listing
from instar.io.files import PathLike
from instar.io.load import listed_matrices, load
from instar.io.options import ModelLike, Reading
from instar.io.table_models import USUAL_ROLES, role_of_file
from instar.io.tables.matrices.matrix_table import role_of
from instar.model import from_matrices as matrix_models
from instar.model.from_matrices import Counts, in_order
from instar.model.matrix import MatrixStages
from instar.model.model import Model, with_warnings

_ROUNDING = 0.02
"""By how much rounded chances may add up to more than 1."""


def unpacked(given: Sequence[Any]) -> list[Any]:
    """The sources in a command's arguments, which may be one list of them."""
    if len(given) != 1:
        return list(given)
    [only] = given
    if isinstance(only, Iterator) or getattr(only, "ndim", 0) == 3:
        return list(only)
    if isinstance(only, list | tuple) and not any(map(_is_row, only)):
        return list(only)
    return [only]


def _is_row(item: Any) -> bool:
    """Numbers, which make the list that holds them one matrix."""
    if isinstance(item, list | tuple):
        return any(map(np.isscalar, item)) and not any(map(_is_path, item))
    return isinstance(item, int | float) or getattr(item, "ndim", 2) < 2


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def load_several(
    sources: Sequence[Any], reading: Reading, at_least_two: bool = False
) -> list[Model]:
    """A model for each source, or for each set of files that are the parts of one matrix.

    With `at_least_two` the user has said that there are several, so they are never all joined.
    """
    if len(sources) == 1 and reading.get("row") is None:
        names = listed_matrices(sources[0], reading.get("sheet"))
        if len(names) > 1:
            return _from_r_list(sources[0], names, reading)
    groups = _parts_together(sources, reading)
    if groups is None or (at_least_two and len(groups) == 1):
        return [load(source, **reading) for source in sources]
    models = []
    for files in groups:
        message = f"{listing(files)} are read as the parts of one matrix, not as several models."
        models.append(with_warnings(load(files, **reading), Notice("parts", message)))
    return models


def _from_r_list(path: PathLike, names: list[str], reading: Reading) -> list[Model]:
    notice = Notice("parts", f"These matrices of {path} are read: {listing(names)}.")
    choices: list[Reading] = [{**reading, "sheet": name} for name in names]
    return [with_warnings(load(path, **choice), notice) for choice in choices]


def _parts_together(sources: Sequence[Any], reading: Reading) -> list[list[PathLike]] | None:
    """The files of each matrix, if they are all parts."""
    if len(sources) < 2 or not all(map(_is_path, sources)):
        return None
    roles = [role_of_file(str(source)) for source in sources]
    if None in roles:
        return [list(sources)] if _are_parts_in_order(sources, roles, reading) else None
    groups: dict[object, list[PathLike]] = {}
    for source in sources:
        subject = None if len(set(roles)) == len(roles) else _subject(source)
        groups.setdefault(subject, []).append(source)
    if all(_are_named_parts(files, reading) for files in groups.values()):
        return list(groups.values())
    return None


def _subject(path: PathLike) -> object:
    """What the parts of one matrix share: their folder, and the "2001" of U_2001 and F_2001."""
    words = re.split(r"[-_ .]", Path(path).stem)
    return Path(path).parent, *(word for word in words if role_of(word) is None)


def _are_parts_in_order(
    files: Sequence[PathLike], roles: Sequence[str | None], reading: Reading
) -> bool:
    if len(files) > len(USUAL_ROLES):
        return False
    if any(role not in (None, usual) for role, usual in zip(roles, USUAL_ROLES, strict=False)):
        return False
    if (matrices := _matrices(files, reading)) is None:
        return False
    survival, *births = matrices
    if not _could_be_survival(survival) or not np.tril(survival, -1).any():
        return False
    return all(part.any() and _shared_growth(survival, part) == 0 for part in births)


def _are_named_parts(files: Sequence[PathLike], reading: Reading) -> bool:
    """Names can mislead: site_A and site_C may well be two whole matrices."""
    roles = [role_of_file(str(file)) for file in files]
    if not 1 < len(set(roles)) == len(roles) or (matrices := _matrices(files, reading)) is None:
        return False
    parts = dict(zip(roles, matrices, strict=True))
    whole = parts.pop("matrix", None)
    survival = parts.pop("survival", None)
    births = parts.values()
    if whole is not None:
        if survival is not None:
            return _could_be_survival(survival) and bool(np.all(survival <= whole + _ROUNDING))
        return all(_shared_growth(whole, part) < 0.5 for part in births)
    if survival is None:
        return False
    return _could_be_survival(survival) or not any(_shared_growth(survival, b) for b in births)


def _matrices(files: Sequence[PathLike], reading: Reading) -> list[Floats] | None:
    """Each file's numbers in the same order of stages, if each holds one plain matrix."""
    as_written: Reading = {
        **reading,
        "set": None,
        "initial": None,
        "reproduction": None,
        "clones": None,
    }
    matrices = []
    order: Sequence[str] = ()
    for file in files:
        stages = load(file, **as_written).stages
        if not isinstance(stages, MatrixStages):
            return None
        order = order or stages.names
        is_split = any(entries for part, entries in stages.parts.items() if part != "unsplit")
        if is_split or len(stages) != len(order):
            return None
        matrix = stages.parts["unsplit"].dense()
        if sorted(stages.names) == sorted(order):
            matrix = in_order(matrix, stages.names, stages.names, order)
        matrices.append(matrix)
    return matrices


def _could_be_survival(matrix: Floats) -> bool:
    return bool(matrix.sum(axis=0).max() <= 1 + _ROUNDING)


def _shared_growth(first: Floats, second: Floats) -> float:
    """The share of the first matrix's moves to a later stage that the second has too."""
    moves = np.tril(first, -1) > 0
    return float((second[moves] > 0).mean()) if moves.any() else 0.0


def from_matrices(
    matrices: Iterable[ModelLike],
    *,
    weights: Sequence[float] | None = None,
    transitions: ArrayLike | None = None,
    order: Literal["resample", "cycle"] = "resample",
    initial: Counts | None = None,
    reproduction: str | None = None,
    name: str | None = None,
    source: str | None = None,
    time_unit: str | None = None,
    step: float | None = None,
    **unknown: Never,
) -> Model:
    """A model in which one of several matrices, matrix models or files applies at each step.

    They are drawn independently, with `weights` if given; or by a Markov chain whose
    `transitions` have the current matrix in the columns; or in turn, with `order="cycle"`.
    `reproduction` is a rule, such as "first-row", that says which entries are births.
    """
    given: list[Any] = [matrices] if _is_path(matrices) else list(matrices)
    reading: Reading = {"reproduction": reproduction}
    if all(map(_is_path, given)):
        given = load_several(given, reading)
    else:
        given = [load(item, **reading) if _is_path(item) else item for item in given]
    return matrix_models.from_matrices(
        given,
        weights=weights,
        transitions=transitions,
        order=order,
        initial=initial,
        reproduction=reproduction,
        name=name,
        source=source,
        time_unit=time_unit,
        step=step,
        **unknown,
    )
