"""Sharing a flow among the levels of the stage that it enters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from instar.errors import InputError, listing, located
from instar.expressions.printing import to_text
from instar.expressions.trees import ONE, ZERO, Expr, call, number
from instar.lifecycle.groups import bounds
from instar.lifecycle.groups.levels import Levels
from instar.lifecycle.groups.spelling import Speller, sum_of
from instar.model.fields import Frozen
from instar.model.flows import Flow, Part

_SHARE_ROUNDING = 1e-9
Shares = dict[int, Expr]
"""By the position of each level that gets any."""


class Split(NamedTuple):
    flows: dict[str, Flow]
    """By the member of the stage that each enters."""
    tables: list[tuple[str, tuple[Expr, ...]]]
    """The shares that were given for each group, which may not add up to over 1, by place."""


def split(speller: Speller, place: str, flow: Flow, target: str, origin: Levels) -> Split:
    """The flow of an individual with the levels `origin`, which carry over unless it says not."""
    grouping = speller.grouping
    groups = grouping.by.get(target, ())
    shares: dict[str, Shares] = {}
    tables = []
    for group in groups:
        if group in flow.arrival:
            with located(group):
                shares[group] = _shares(speller, flow.arrival[group], group, origin)
            if list(shares[group].values()) != [ONE]:
                tables.append(
                    (_from(speller, f"{place}.{group}", origin), tuple(shares[group].values()))
                )
        elif group in origin:
            shares[group] = {origin[group]: ONE}
        else:
            remedy = f"Add {group} = a level or a list of shares, in a table with the rate."
            raise InputError("", f"the arrivals have no {group}", remedy)
    speller.bounds |= {where: bounds.Shares(where, values) for where, values in tables}
    whole = _spelled(speller, flow, groups, origin)
    flows = {}
    for levels, share in _joint(shares):
        part = None if share is ONE else Part(place, whole.rate, share)
        flows[grouping.name_at(target, levels)] = replace(whole, rate=whole.rate * share, part=part)
    is_none = whole.rate is ZERO and flow.rate is not ZERO and not grouping.is_outline
    return Split({} if is_none else flows, tables)


def from_outside(speller: Speller, place: str, flow: Flow, target: str, own: Levels) -> Flow | None:
    """What founders, immigrants or a release bring to one level. Each level gets the whole
    number, unless the flow names a level or gives shares."""
    groups = speller.grouping.by.get(target, ())
    share = ONE
    for group in groups:
        if group in flow.arrival:
            with located(group):
                given = _shares(speller, flow.arrival[group], group, {})
            where = f"{place}.{group}"
            speller.bounds[where] = bounds.Shares(where, tuple(given.values()))
            share = share * given.get(own[group], ZERO) * _one_unless_over(list(given.values()))
    whole = _spelled(speller, flow, groups, own)
    amount = whole.rate * share
    if amount is ZERO and flow.rate is not ZERO and not speller.grouping.is_outline:
        return None
    return replace(whole, rate=amount)


def _one_unless_over(shares: list[Expr]) -> Expr:
    """It is no number, which every engine refuses, if shares that vary add up to over 1."""
    if all(share.op == "number" for share in shares):
        return ONE
    return call("index", Expr("list", [ONE]), call("gt", sum_of(shares), 1 + _SHARE_ROUNDING))


def _spelled(speller: Speller, flow: Flow, groups: tuple[str, ...], own: Levels) -> Flow:
    arrival = {}
    for trait, value in flow.arrival.items():
        if trait not in groups:
            with located(trait):
                arrival[trait] = speller.spell(value, own)
    dispersion = flow.dispersion and speller.spell(flow.dispersion, own)
    return Flow(speller.spell(flow.rate, own), Frozen(arrival), flow.litter, dispersion)


def _from(speller: Speller, place: str, origin: Levels) -> str:
    levels = [speller.grouping.groups[group][position] for group, position in origin.items()]
    return f"{place}, from {' '.join(levels)}" if levels else place


def _joint(shares: Mapping[str, Shares]) -> Iterator[tuple[Levels, Expr]]:
    for choice in itertools.product(*(own.items() for own in shares.values())):
        levels = {group: position for group, (position, _) in zip(shares, choice, strict=True)}
        yield levels, math.prod((share for _, share in choice), start=ONE)


def _shares(speller: Speller, value: Expr, group: str, origin: Levels) -> Shares:
    """From a level, a list of shares, or a matrix whose columns are the origin."""
    levels = speller.grouping.groups[group]
    shape = speller.shape(value)
    if not shape:
        return _one_level(speller, value, group, origin)
    if shape not in ((len(levels),), (len(levels), len(levels))):
        cause = (
            f"it has {' by '.join(map(str, shape))} shares, and {group} has {len(levels)} levels"
        )
        remedy = f"Give a share, or a row and a column, for each of {listing(levels)}."
        raise InputError("", cause, remedy)
    if len(shape) == 2 and group not in origin:
        cause = f"the columns of a matrix are the origin, and these arrivals come from no {group}"
        raise InputError("", cause, "Give one list of shares.")
    column = [origin[group]] if len(shape) == 2 else []
    matrix = speller.looked_up(value)
    if column and matrix.op == "name" and not speller.grouping.is_outline:
        return speller.column(matrix.value, *column)
    shares = [_item(speller, value, [row, *column], origin) for row in range(len(levels))]
    if speller.grouping.is_outline:
        return {0: sum_of(list(dict.fromkeys(shares)))}
    return {row: share for row, share in enumerate(shares) if share is not ZERO}


def _item(speller: Speller, array: Expr, positions: list[int], origin: Levels) -> Expr:
    array = speller.looked_up(array)
    if not positions:
        return speller.spell(array, origin)
    if array.op == "list":
        return _item(speller, array.args[positions[0]], positions[1:], origin)
    if array.op == "if":
        condition = speller.spell(array.args[0], origin)
        branches = [_item(speller, branch, positions, origin) for branch in array.args[1:]]
        if condition.op == "number" and not speller.grouping.is_outline:
            return branches[0 if condition.value else 1]
        return call("if", condition, *branches)
    if array.op == "name" and len(positions) == 2:
        return speller.element(array.value, *positions)
    for position in positions:
        array = call("index", array, position)
    return speller.spell(array, origin)


def _one_level(speller: Speller, value: Expr, group: str, origin: Levels) -> Shares:
    levels = speller.grouping.groups[group]
    if speller.group_of(value) not in (None, group) or speller.looked_up(value).op == "draw":
        cause = f"{to_text(value)} is not a level of {group}"
        raise InputError("", cause, f"Name one of {listing(levels)}, or give a share for each.")
    level = speller.spell(value, origin)
    if level.op == "number":
        position = speller.position(level, group)
        return {0 if speller.grouping.is_outline else position: ONE}
    # A level that depends on a trait or on the weather.
    count = 1 if speller.grouping.is_outline else len(levels)
    one = call("index", Expr("list", [ONE] * len(levels)), level)  # or no number, if it is no level
    return {position: call("eq", level, number(position)) * one for position in range(count)}
