"""A result's tables by stage and by parameter, under the names that the user wrote."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from instar.lifecycle.groups.families import Families
from instar.numerics.tolerances import TINY

ByStage = Mapping[str, Any]
_CURVES = ("stable_distribution", "reproductive_value")


def summed(families: Families, shares: ByStage) -> dict[str, Any]:
    """The levels give way to their stage, so that the table still adds up to the same."""
    parts: dict[str, list[Any]] = {}
    for name, share in shares.items():
        parts.setdefault(families.family_of.get(name, name), []).append(share)
    return {name: None if None in own else sum(own) for name, own in parts.items()}


def with_summed_limit(families: Families, limit: Mapping[str, Any]) -> dict[str, Any]:
    """One of `limits_by_start`."""
    shares = limit["stable_distribution"]
    if shares is None or not families.members:
        return dict(limit)
    by_level = {"stable_distribution": shares}
    return {**limit, "stable_distribution": summed(families, shares), "by_level": by_level}


def weighted_mean(values: Sequence[Any], weights: Sequence[Any]) -> Any:
    """Over the levels, which count alike where all are empty. None if a part is."""
    if any(part is None for part in (*values, *weights)):
        return None
    shares = np.where(np.sum(weights, axis=0) > TINY, weights, 1.0)
    return np.average(np.where(shares > 0, values, 0), axis=0, weights=shares)


def with_means(families: Families, values: ByStage, weights: ByStage) -> dict[str, Any]:
    means = {}
    for family, members in families.members.items():
        if members[0] in values:
            mean = weighted_mean([values[m] for m in members], [weights.get(m) for m in members])
            means[family] = None if mean is None else float(mean)
    return families.stages_first({**values, **means})


def with_pooled_curves(families: Families, by_state: ByStage) -> dict[str, Any]:
    """A stage has None if its levels are not on the same ages and traits."""
    pooled = {
        family: _pooled_curves([by_state.get(member) for member in members])
        for family, members in families.members.items()
        if any(member in by_state for member in members)
    }
    return families.stages_first({**by_state, **pooled})


def _pooled_curves(levels: Sequence[Any]) -> dict[str, Any] | None:
    if None in levels:
        return None
    first = levels[0]
    axes = [key for key in first if key not in _CURVES]
    if not all(np.array_equal(own.get(key), first[key]) for own in levels for key in axes):
        return None
    densities = [own["stable_distribution"] for own in levels]
    is_known = all(density is not None for density in densities)
    return {
        **first,
        "stable_distribution": np.sum(densities, axis=0) if is_known else None,
        "reproductive_value": weighted_mean(
            [own["reproductive_value"] for own in levels], densities
        ),
    }


def relabelled(table: Mapping[str, Any], label: Callable[[str], str]) -> dict[str, Any]:
    return {label(key): value for key, value in table.items()}
