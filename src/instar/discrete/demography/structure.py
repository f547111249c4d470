"""What the shape of a life cycle implies, in figures and in warnings."""

from __future__ import annotations

import numpy as np

from instar.discrete.projection.layout import Layout
from instar.discrete.projection.matrix import Projection
from instar.errors import Notice, Undefined, listing
from instar.numerics.linear.spectrum import NO_LOOP, Spectrum
from instar.numerics.tolerances import TIE
from instar.records import Record

_MOST_COMPONENTS = 200


def structure_notices(growth: Spectrum, layout: Layout) -> list[Notice]:
    if growth.root == 0:
        return [Notice("nilpotent", f"Lambda is 0: {NO_LOOP}.")]
    notices = []
    if not growth.irreducible:
        notices.append(
            Notice("reducible", f"The life cycle is reducible: {_reducibility(growth, layout)}")
        )
    if growth.period > 1:
        notices.append(periodic_notice(growth.period))
    return notices


def slow_tail_notice(where: str, key: str, breeding: float) -> Notice:
    """`breeding` is the value of `key`, r or lambda, for the part of the life cycle that breeds."""
    message = (
        f"In the long run {key} is set by survival in {where}, and not by breeding. The part that "
        f"breeds declines faster, with {key} = {breeding:.4g}."
    )
    return Notice("slow_tail", message)


def decline_notices(growth: Spectrum, projection: Projection) -> list[Notice]:
    if growth.irreducible or not 0 < growth.root <= 1 + TIE or not projection.is_split:
        return []
    births = projection.births
    parts = growth.labels[births.columns]
    breeding = growth.roots[parts[parts == growth.labels[births.rows]]]
    if not len(breeding) or breeding.max() > growth.root * (1 - TIE):
        return []
    where = listing(map(projection.layout.label, np.flatnonzero(growth.in_dominant)), 5)
    return [slow_tail_notice(where, "lambda", breeding.max())]


def periodic_notice(period: int) -> Notice:
    message = (
        f"The life cycle is periodic (imprimitivity {period}): the structure cycles for ever and "
        "never converges. Lambda is the mean growth, and the stable distribution the average over "
        "a cycle."
    )
    return Notice("periodic", message)


def _reducibility(growth: Spectrum, layout: Layout) -> str:
    if len(growth.dominant) > 1:
        return "several parts grow at the same rate, so the long run depends on the start."
    cut_off = np.flatnonzero(~growth.graph.leading_to(growth.in_dominant))
    if len(cut_off):
        return (
            "the long run depends on the start. These results hold unless the population starts "
            f"wholly in {listing(map(layout.label, cut_off), 5)}, from where the part that sets "
            "lambda is never reached."
        )
    unreached = np.flatnonzero(~growth.graph.reached_from(growth.in_dominant))
    return (
        f"{listing(map(layout.label, unreached), 5)} would be empty in the long run, from any "
        "start."
    )


def limits_by_start(growth: Spectrum, layout: Layout) -> list[Record]:
    """For each group of starting classes that share a fate: its growth rate and limit."""
    if len(growth.roots) > _MOST_COMPONENTS:
        raise Undefined(f"the life cycle has over {_MOST_COMPONENTS} separate parts")
    fates: dict[tuple[int, ...], list[int]] = {}
    reaches = {}
    for label in range(len(growth.roots)):
        reached = growth.graph.reached_from(growth.labels == label)
        ahead = np.unique(growth.labels[reached])
        fastest = growth.roots[ahead].max()
        key = tuple(ahead[growth.roots[ahead] > fastest * (1 - 1e-10)].tolist())
        fates.setdefault(key, []).extend(growth.members(label).tolist())
        reaches[key] = np.flatnonzero(reached)
    found = []
    for key, starts in sorted(fates.items(), key=lambda fate: min(fate[1])):
        part = (
            growth
            if len(reaches[key]) == layout.size
            else Spectrum(growth.matrix.block(reaches[key]))
        )
        limit = np.zeros(layout.size)
        try:
            limit[reaches[key]] = part.right
            shares = layout.by_stage(layout.totals(limit))
        except Undefined:
            shares = None
        start = [layout.label(index) for index in sorted(starts)]
        found.append(Record({"start": start, "lambda": part.root, "stable_distribution": shares}))
    return found
