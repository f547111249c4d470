"""The main figures of thousands of matrices, worked out in stacks of one size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from instar import limits
from instar.arrays import Floats, Mask
from instar.io.databases.collection import SUM_TOLERANCE
from instar.io.databases.compadre import Matrices
from instar.numerics.linear import spectrum
from instar.numerics.workers import in_order
from instar.progress import announce_compiling, progress

_CHUNK = 256
_WORK_PER_CHUNK = 10**7
"""Matrices times the cube of their size. Large ones go singly, so that Ctrl-C is soon noticed."""
_FAULTS = ("gaps", "negative", "gaps_in_parts", "parts_disagree", "survival_above_one")
_OF_LIFETIMES = "R0, lifespans and generation times"


def analyze_matrices(
    records: Sequence[Matrices], threads: int, scheduler: Any
) -> dict[str, Floats]:
    from instar.numerics.linear.batch_kernel import COLUMNS, analyze_stack

    announce_compiling(analyze_stack, "the analysis of databases")
    sizes = np.array([len(record.whole) for record in records])
    chunks = []
    for size in np.unique(sizes[sizes <= limits.DENSE_CLASSES])[::-1]:
        same = np.flatnonzero(sizes == size)
        most = np.clip(_WORK_PER_CHUNK // size**3, 1, _CHUNK)
        chunks += np.array_split(same, -(-len(same) // most))
    names = (*COLUMNS, "subdominant", *_FAULTS)
    table = np.full((len(records), len(names)), np.nan)
    done = 0
    stacks = [[records[i][:4] for i in chunk] for chunk in chunks]
    with progress("Analysing", len(records), 0.1) as advance:
        for chunk, rows in zip(chunks, in_order(_rows, stacks, threads, scheduler), strict=True):
            table[chunk] = rows
            advance(done := done + len(chunk))
    return dict(zip(names, table.T, strict=True))


def _rows(stack: Sequence[Any]) -> Floats:
    """For matrices of one size."""
    from instar.numerics.linear.batch_kernel import COLUMNS, analyze_stack

    whole, survival, sexual, clones = (np.array(part) for part in zip(*stack, strict=True))
    faults = _faults(whole, survival, sexual, clones)
    usable = ~(faults[0] | faults[1])
    whole[~usable] = 0
    out = np.full((len(stack), len(COLUMNS)), np.nan)
    analyze_stack(whole, survival, sexual + clones, usable & ~(faults[2] | faults[3]), out)
    # The second root is the dearest figure, and only the damping ratio needs it.
    figures = dict(zip(COLUMNS, out.T, strict=True))
    is_damped = (figures["imprimitivity"] == 1) & (figures["repeated"] == 0)
    second = np.full(len(stack), np.nan)
    second[is_damped] = _second_moduli(whole[is_damped])
    found = np.column_stack([out, second])
    found[~usable] = np.nan
    return np.column_stack([found, *faults])


def _faults(whole: Floats, survival: Floats, sexual: Floats, clones: Floats) -> list[Mask]:
    def anywhere(found: Mask) -> Mask:
        return np.asarray(found.any(axis=(1, 2)))

    with np.errstate(all="ignore"):
        total = survival + sexual + clones
        gaps = anywhere(~np.isfinite(whole))
        return [
            gaps,
            anywhere(whole < 0),
            ~gaps & anywhere(~np.isfinite(total) | (survival < 0) | (sexual < 0) | (clones < 0)),
            ~gaps & anywhere(np.abs(total - whole) > SUM_TOLERANCE * np.maximum(whole, 1)),
            (survival.sum(axis=1) > 1 + 1e-9).any(axis=1),
        ]


def _second_moduli(stack: Floats) -> Floats:
    if stack.shape[1] == 1:
        return np.zeros(len(stack))
    try:
        return np.sort(np.abs(np.linalg.eigvals(stack)), axis=1)[:, -2]
    except np.linalg.LinAlgError:
        return (
            np.full(1, np.nan)
            if len(stack) == 1
            else np.concatenate([_second_moduli(m[None]) for m in stack])
        )


def explained(raw: dict[str, Floats]) -> dict[str, Any]:
    """The public columns, with each matrix's flags and the reasons for its gaps."""
    growth = raw["lambda"]
    net = raw["R0"]
    period = raw["imprimitivity"]
    parent_age = raw["generation_time_parent_age"]
    second = raw["subdominant"]
    known = ~np.isnan(growth)
    with np.errstate(all="ignore"):
        rate = np.log(growth)
        ratio = np.where(
            second > spectrum.NEGLIGIBLE_ROOT * growth, np.maximum(growth / second, 1), np.nan
        )
        replacement = np.where(
            np.abs(rate) < 1e-9,
            np.where(abs(net - 1) < 1e-6, parent_age, np.nan),
            np.log(net) / rate,
        )
    numbers = {
        "lambda": growth,
        "r": rate,
        "R0": net,
        "generation_time_replacement": np.where(replacement > 0, replacement, np.nan),
        "generation_time_cohort": raw["generation_time_cohort"],
        "generation_time_parent_age": parent_age,
        "life_expectancy": raw["life_expectancy"],
        "remaining_life_stage_1": raw["remaining_life_stage_1"],
        "damping_ratio": np.where((period > 1) | (raw["repeated"] == 1), 1, ratio),
        "imprimitivity": period,
        "irreducible": raw["irreducible"],
        "primitive": np.where(known, (raw["irreducible"] == 1) & (period == 1), np.nan),
    }
    numbers = {
        key: np.where(np.isfinite(values), values, np.nan) for key, values in numbers.items()
    }
    flags = {key: raw[key] == 1 for key in (*_FAULTS, "immortal")} | {
        "reducible": raw["irreducible"] == 0,
        "periodic": period > 1,
        "nilpotent": growth == 0,
    }
    return numbers | {
        "flags": _joined(flags, " "),
        "undefined": _joined(_reasons(raw, numbers, flags), "; "),
    }


def _reasons(
    raw: dict[str, Floats], numbers: dict[str, Any], flags: dict[str, Mask]
) -> dict[str, Mask]:
    lacks = {key: np.isnan(values) for key, values in numbers.items()}
    known = ~lacks["lambda"]
    split = ~np.isnan(raw["immortal"])
    lifetimes = np.any(
        [lacks[k] for k in lacks if "life" in k or "generation" in k or k == "R0"], axis=0
    )
    alive = known & ~flags["nilpotent"]
    unsettled = split & ~flags["immortal"] & lacks["life_expectancy"]
    no_parent_age = alive & split & lacks["generation_time_parent_age"] & (numbers["R0"] != 0)
    return {
        "everything: A has gaps": flags["gaps"],
        "everything: A has negative entries": flags["negative"],
        f"everything: over {limits.DENSE_CLASSES} stages": np.isnan(raw["gaps"]),
        f"r, damping and generation times: {spectrum.NO_LOOP}": flags["nilpotent"],
        f"{_OF_LIFETIMES}: U, F or C is missing or has gaps": known & flags["gaps_in_parts"],
        f"{_OF_LIFETIMES}: A is not U + F + C": known & flags["parts_disagree"],
        f"some of {_OF_LIFETIMES}: some individuals never die": flags["immortal"] & lifetimes,
        "generation times: R0 is 0": numbers["R0"] == 0,
        "life expectancy: the kinds of newborn have no settled proportions": unsettled,
        "parent age: lambda is repeated, or set by survival alone": no_parent_age,
        "damping ratio: no other eigenvalue is above 0": alive & lacks["damping_ratio"],
    }


def _joined(labels: dict[str, Mask], joint: str) -> list[str]:
    texts = [""] * len(next(iter(labels.values())))
    for label, applies in labels.items():
        for row in np.flatnonzero(applies).tolist():
            texts[row] += f"{joint}{label}" if texts[row] else label
    return texts
