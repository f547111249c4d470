"""Merging stages in a way that keeps lambda and the stable distribution."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints, accumulate
from instar.discrete.demography.lifetime import Lifetime
from instar.discrete.projection.matrix import Projection, SteadyRates
from instar.discrete.stepping.stepper import initial_vector
from instar.errors import InputError, Notice, Undefined, listing, suggest
from instar.lifecycle.groups.families import Families, families_of
from instar.lifecycle.interpret import has_state
from instar.model.entries import Entries
from instar.model.matrix import MatrixStages
from instar.model.model import Model, with_warnings
from instar.numerics.linear.spectrum import Spectrum

Merge = str | Sequence[str | Sequence[Any]] | Mapping[str, Sequence[Any]]
"""Groups of stages: "a,b", "name=a,b", a list of such groups or of lists, or {name: [a, b]}."""


def merged(model: Model, groups: Merge, at: float | None = None) -> Model:
    """The matrix model in which each group is one stage (Hooley 2000): columns are averaged with
    the stable distribution as weights, and rows are added."""
    if model.time != "discrete" or has_state(model):
        raise InputError(
            "merge", "it is for matrices", "To make one from a kernel use convert --classes."
        )
    if model.actions:
        raise InputError("merge", "the merged model would lose the actions", "Leave it out.")
    rates = SteadyRates(model, at)
    try:
        before = rates.projection
        stable = Spectrum(before.matrix).right
    except Undefined as reason:
        raise InputError(
            "merge", f"it needs a stable distribution, but {reason}", "Leave it out."
        ) from None
    names, stage_to_group = _grouping(before.layout.names, groups, families_of(model))
    return grouped(rates, stable, names, stage_to_group[before.layout.stage_of])


def grouped(rates: SteadyRates, stable: Floats, names: list[str], group: Ints) -> Model:
    """The model with one stage for each `group` of classes."""
    model, before, size = rates.model, rates.projection, len(names)
    weights = np.where(accumulate(group, stable, size)[group] > 0, stable, 1)
    weights = weights / accumulate(group, weights, size)[group]

    def joined(part: Any) -> Entries:
        if isinstance(part, Entries):
            return Entries.collect(
                size, group[part.rows], group[part.columns], part.values * weights[part.columns]
            )
        return Entries.from_dense(
            np.column_stack(
                [accumulate(group, part @ (weights * (group == k)), size) for k in range(size)]
            )
        )

    parts = {key: joined(part) for key, part in before.parts.items()}
    initial = accumulate(group, initial_vector(rates.transitions), size)
    labels = {
        key: getattr(model, key)
        for key in ("name", "source", "time_unit", "step", "newborn_survival")
    }
    result = Model(time="discrete", stages=MatrixStages(names, parts, initial), **labels)
    notice = Notice("merged", _effects(before, SteadyRates(result).projection))
    return with_warnings(result, *model.warnings, *rates.notices, notice)


def _effects(before: Projection, after: Projection) -> str:
    try:
        old, new = (Lifetime(projection).net_reproductive_rate for projection in (before, after))
        moved = (
            f"R0 moves from {old:.6g} to {new:.6g}, and lifespans"
            if abs(old - new) > 1e-9 * old
            else "Lifespans"
        )
    except Undefined:
        moved = "Lifespans"
    return (
        f"Merging keeps lambda and the stable distribution. {moved}, sensitivities, transients, "
        "litters and risks can differ from those of the full model."
    )


def _grouping(stages: Sequence[str], groups: Merge, families: Families) -> tuple[list[str], Ints]:
    new_name: dict[str, str] = {}
    written = _groups(groups, [*stages, *families.collective])
    for title, listed in (own for group in written for own in _by_level(families, *group)):
        members = [_stage(item, stages) for item in listed]
        if len(set(members)) < len(members) or set(members) & set(new_name):
            raise InputError(
                "merge", f"a stage is named twice in {listing(members)}", "Name each once."
            )
        name = title or "+".join(members)
        if name in new_name.values() or (name in stages and name not in members):
            raise InputError("merge", f"the name {name!r} is taken", "Choose another.")
        new_name |= dict.fromkeys(members, name)
    renamed = [new_name.get(stage, stage) for stage in stages]
    position = {name: i for i, name in enumerate(dict.fromkeys(renamed))}
    return list(position), np.array([position[name] for name in renamed])


def _by_level(
    families: Families, title: str, listed: Sequence[Any]
) -> Iterable[tuple[str, Sequence[Any]]]:
    """Several stages are merged within each level, and several levels within each stage."""
    if not families.members:
        return [(title, listed)]
    names = [
        _stage(item, families.stages) if str(item).strip().isdecimal() else str(item).strip()
        for item in listed
    ]
    title = title or "+".join(names)
    members = [member for name in names for member in families.stages_named(name)]
    if not all(member in families.levels for member in members):
        return [(title, members)]
    parts = {
        member: [families.levels[member][0], *families.levels[member][1]] for member in members
    }
    if len(names) == 1 or not all(set(own) & set(names) for own in parts.values()):
        return [(title, members)]
    found: dict[str, list[str]] = {}
    for member, own in parts.items():
        merged_name = "_".join(title if part in names else part for part in own)
        found.setdefault(merged_name, []).append(member)
    return found.items()


def _groups(groups: Merge, stages: Sequence[str]) -> list[tuple[str, Sequence[Any]]]:
    if isinstance(groups, Mapping):
        return [(name, m.split(",") if isinstance(m, str) else m) for name, m in groups.items()]
    listed = [groups] if isinstance(groups, str) else list(groups)
    if len(listed) > 1 and all(isinstance(item, int) or item in stages for item in listed):
        return [("", listed)]
    found: list[tuple[str, Sequence[Any]]] = []
    for group in listed:
        if isinstance(group, str):
            title, _, members = group.rpartition("=")
            found.append((title.strip(), members.split(",")))
        else:
            found.append(("", group))
    return found


def _stage(item: Any, stages: Sequence[str]) -> str:
    """By name, or by position counting from 1."""
    name = str(item).strip()
    if name in stages:
        return name
    if name.isdecimal() and 1 <= int(name) <= len(stages):
        return stages[int(name) - 1]
    raise InputError("merge", f"there is no stage {name!r}", suggest(name, stages, "stages"))
