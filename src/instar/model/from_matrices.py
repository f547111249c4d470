"""Models from matrices of numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike

from instar.arrays import Floats, Mask
from instar.errors import InputError, Notice, listing, located, suggest
from instar.expressions.trees import Expr, call, leaf, number
from instar.expressions.vocabulary import RESERVED
from instar.model import fields
from instar.model.entries import Entries
from instar.model.matrix import PARTS, MatrixStages
from instar.model.model import Model, with_warnings

MatrixLike = ArrayLike | Entries
Counts = ArrayLike | Mapping[str, float]
"""A number for each stage, or for those named."""

BIRTH_RULES: dict[str, Callable[[Entries], Mask]] = {
    "first-row": lambda a: a.rows == 0,
    "first-row-off-diagonal": lambda a: (a.rows == 0) & (a.columns > 0),
    "above-diagonal": lambda a: a.rows < a.columns,
    "last-column": lambda a: (a.columns == a.size - 1) & (a.rows < a.size - 1),
}


def from_matrix(
    matrix: MatrixLike | None = None,
    *,
    survival: MatrixLike | None = None,
    reproduction: MatrixLike | str | None = None,
    clones: MatrixLike | None = None,
    stages: Sequence[str] | None = None,
    initial: Counts | None = None,
    name: str | None = None,
    source: str | None = None,
    time_unit: str | None = None,
    step: float | None = None,
    **unknown: Never,
) -> Model:
    """A model from a projection matrix, or from its parts. Columns are the stage of origin.

    Each may be nested lists, an array, a sparse matrix or a DataFrame, which also names the stages.
    Beside a whole `matrix`, `reproduction` is the part of it that is births, or a rule that finds
    them: "first-row", "first-row-off-diagonal", "above-diagonal" or "last-column".
    """
    labels = _labels(unknown, name=name, source=source, time_unit=time_unit, step=step)
    rule = reproduction if isinstance(reproduction, str) else None
    given = {"matrix": matrix, "survival": survival, "clones": clones}
    given["reproduction"] = None if rule else reproduction
    parts, names = _aligned({key: value for key, value in given.items() if value is not None})
    names, notices = _stage_names(names if stages is None else stages, _size(parts))
    MatrixStages(names, {"unsplit": parts.get("matrix") or Entries.collect(len(names))})
    notices += _transposition(parts)
    with located("initial"):
        founders = None if initial is None else counts_by_stage(names, initial)
    built = MatrixStages(names, _split(parts, rule, names), founders)
    return with_warnings(Model(time="discrete", stages=built, **labels), *notices)


def from_matrices(
    matrices: Iterable[MatrixLike | Model],
    *,
    weights: Sequence[float] | None = None,
    transitions: Any = None,
    order: str = "resample",
    initial: Counts | None = None,
    reproduction: str | None = None,
    name: str | None = None,
    source: str | None = None,
    time_unit: str | None = None,
    step: float | None = None,
    **unknown: Never,
) -> Model:
    """A model in which one of several matrices (or matrix models) applies at each step.

    They are drawn independently, with `weights` if given; or by a Markov chain whose
    `transitions` have the current matrix in the columns; or in turn, with `order="cycle"`.
    """
    labels = _labels(unknown, name=name, source=source, time_unit=time_unit, step=step)
    models = [
        item if isinstance(item, Model) else from_matrix(item, reproduction=reproduction)
        for item in matrices
    ]
    sets = [model.stages for model in models if isinstance(model.stages, MatrixStages)]
    if not sets or len(sets) < len(models):
        raise InputError("matrices", "expected a list of matrices", "Give arrays or table files.")
    names = sets[0].names
    if any(sorted(other.names) != sorted(names) for other in sets):
        raise InputError("matrices", "they have different stages", f"Give each {listing(names)}.")
    switch = next(word for word in ("matrix", "matrix_", "matrix__") if word not in names)
    with located("initial"):
        founders = sets[0].initial if initial is None else counts_by_stage(names, initial)
    stages: dict[str, dict[str, Any]] = {}
    for position, stage in enumerate(names):
        versions = [one.words(stage) for one in sets]
        stages[stage] = {key: _alternatives(versions, key, switch) for key in PARTS.values()}
        stages[stage]["initial"] = None if founders is None else founders[position]
    chooser = _switch(len(sets), weights, transitions, order)
    model = Model(time="discrete", inputs={switch: chooser}, stages=stages, **labels)
    return with_warnings(model, *(notice for one in models for notice in one.warnings))


def _labels(unknown: Mapping[str, Any], **labels: Any) -> dict[str, Any]:
    fields.table(unknown, labels)
    return labels


def _alternatives(versions: list[dict[str, Any]], key: str, switch: str) -> dict[str, Expr]:
    flows = [version.get(key, {}) for version in versions]
    rates = {}
    for target in dict.fromkeys(name for flow in flows for name in flow):
        values = [number(flow.get(target, 0)) for flow in flows]
        same = len(set(values)) == 1
        rates[target] = (
            values[0] if same else call("index", Expr("list", values), leaf("name", switch))
        )
    return rates


def _switch(count: int, weights: Any, transitions: Any, order: str) -> Any:
    positions = list(range(count))
    if (weights is not None) + (transitions is not None) + (order != "resample") > 1:
        raise InputError(
            "matrices", "weights, transitions and order exclude each other", "Give one."
        )
    if transitions is not None:
        return {"values": positions, "transitions": transitions}
    if order != "resample":
        return {"values": positions, "order": order}
    with located("weights"):
        shares = [1.0] * count if weights is None else list(fields.reals(weights))
        if len(shares) != count or min(shares) < 0 or sum(shares) == 0:
            raise fields.expected(f"{count} numbers, none negative", weights)
    return f"choice({positions}, {shares})"


def counts_by_stage(names: Sequence[str], counts: Any) -> Floats:
    """A list with one number per stage, or a table of some stages, as a vector."""
    if hasattr(counts, "to_dict") and all(isinstance(key, str) for key in counts.keys()):  # noqa: SIM118
        counts = counts.to_dict()
    if isinstance(counts, Mapping):
        fields.table(counts, names)
        counts = [counts.get(name, 0) for name in names]
    vector = np.array(fields.reals(counts))
    if len(vector) != len(names) or vector.min() < 0:
        raise fields.expected(f"{len(names)} numbers, none negative, for {listing(names)}", counts)
    return vector


def _size(parts: Mapping[str, Entries]) -> int:
    sizes = {key: entries.size for key, entries in parts.items()}
    if not sizes:
        raise InputError("matrix", "none was given", "Give a matrix, or survival and reproduction.")
    if len(set(sizes.values())) > 1:
        found = listing(f"{key} has {size}" for key, size in sizes.items())
        raise InputError("", f"the numbers of stages differ: {found}", "Give all the same stages.")
    return next(iter(sizes.values()))


def _aligned(given: Mapping[str, Any]) -> tuple[dict[str, Entries], Sequence[str] | None]:
    """The matrices as entries, with named ones brought into the order of the first."""
    parts, names = {}, None
    for key, value in given.items():
        with located(key):
            own = _frame_names(value)
            if own is not None:
                names = names or own
                rows = [str(label) for label in value.index]
                value = in_order(_floats(value), rows if set(rows) == set(own) else own, own, names)
            parts[key] = _entries(value)
    return parts, names


def in_order(
    matrix: Floats, rows: Sequence[str], columns: Sequence[str], names: Sequence[str]
) -> Floats:
    """A matrix with labelled rows and columns, rearranged to follow `names`."""
    if list(rows) == list(columns) == list(names):
        return matrix
    if (
        sorted(rows) != sorted(names)
        or sorted(columns) != sorted(names)
        or matrix.shape[0] != len(rows)
    ):
        cause = f"its stages are {listing(columns)}, not {listing(names)}"
        raise InputError("", cause, "Use the same names throughout.")
    return matrix[np.ix_([rows.index(n) for n in names], [columns.index(n) for n in names])]


def _frame_names(value: Any) -> list[str] | None:
    if not hasattr(value, "columns") or not hasattr(value, "index"):
        return None
    for labels in (value.columns, value.index):
        if list(labels) != list(range(len(labels))):
            return [str(label) for label in labels]
    return None


def _floats(value: Any) -> Floats:
    try:
        if not np.iscomplexobj(value):
            return np.array(
                value.astype(float).filled(np.nan) if hasattr(value, "filled") else value,
                dtype=float,
            )
    except (TypeError, ValueError):
        pass
    raise fields.expected("a square matrix of numbers", value, "Stage names belong in the index.")


def _entries(value: Any) -> Entries:
    if isinstance(value, Entries):
        return value
    matrix = value.tocoo() if hasattr(value, "tocoo") else _floats(value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise InputError("", f"its shape is {matrix.shape}", "Give one row and column per stage.")
    if isinstance(matrix, np.ndarray):
        return Entries.from_dense(matrix)
    return Entries.collect(matrix.shape[0], matrix.row, matrix.col, matrix.data)


def _stage_names(given: Sequence[str] | None, size: int) -> tuple[list[str], list[Notice]]:
    if given is None:
        return [f"stage_{position}" for position in range(1, size + 1)], []
    names = [" ".join(str(name).split()) for name in given]
    if len(names) != size or len(set(names)) != size:
        cause = f"{size} different names are needed, and these are {listing(names)}"
        raise InputError("stages", cause, "Give each stage its own name.")
    taken = [name for name in names if name in RESERVED]
    message = f"These stages have _ added, being words of the model language: {listing(taken)}."
    renamed = [f"{name}_" if name in RESERVED else name for name in names]
    return renamed, [Notice("renamed", message)] if taken else []


def _split(parts: dict[str, Entries], rule: str | None, names: list[str]) -> dict[str, Entries]:
    whole = parts.pop("matrix", None)
    if rule is not None:
        if rule not in BIRTH_RULES:
            remedy = suggest(rule, BIRTH_RULES, "rules")
            raise InputError("reproduction", f"{rule!r} is neither a rule nor a file", remedy)
        if whole is None or "survival" in parts:
            cause = "survival is already apart from reproduction"
            raise InputError("reproduction", cause, "Leave out the rule.")
        parts["reproduction"] = whole.select(BIRTH_RULES[rule](whole))
    if whole is None:
        return parts
    if not parts:
        return {"unsplit": whole}
    rest = Entries.add_up(whole.size, [whole, *(part.scaled(-1) for part in parts.values())])
    rest = rest.select(~(np.abs(rest.values) <= 1e-12 * whole.column_sums()[rest.columns]))
    missing = next((key for key in ("survival", "reproduction") if key not in parts), None)
    wrong = rest.select(rest.values < 0) if missing else rest.select(np.abs(rest.values) > 1e-6)
    if wrong:
        place = f"the entry from {names[wrong.columns[0]]} to {names[wrong.rows[0]]}"
        cause = f"the whole matrix differs from the sum of its parts by {wrong.values[0]:.6g}"
        raise InputError(place, cause, "Correct one of them, or give only the parts.")
    return parts | {missing: rest} if missing else parts


def _transposition(parts: Mapping[str, Entries]) -> list[Notice]:
    """Offspring belong above the diagonal, and chances of growing on below it."""
    whole = parts.get("matrix") or Entries.add_up(_size(parts), parts.values())
    gap = whole.columns - whole.rows
    above, below = whole.values[gap > 0], whole.values[gap < 0]
    # A transposed Leslie matrix has one line above the diagonal, and births down the first column.
    like_leslie = np.all(gap <= 1) and np.all(whole.columns[gap < 0] == 0) and np.any(gap < -1)
    suspect = len(above) and above.max() <= 1 and (like_leslie or below.max(initial=0) > 1)
    if "survival" in parts:
        by_column = parts["survival"].column_sums().max()
        by_row = parts["survival"].row_sums().max()
        suspect = suspect or by_row <= 1 + 1e-9 < by_column - 0.01
    if not suspect:
        return []
    message = (
        "The matrix looks transposed: columns should be the stage of origin, which puts offspring "
        "in the top rows. Lambda is the same either way, but little else is. If the rows are the "
        "origin, use --transpose."
    )
    return [Notice("transposed", message)]
