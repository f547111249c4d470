"""Inputs and variables that have a value for each level."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from instar.errors import InputError, listing, located
from instar.expressions.trees import ZERO, Expr, call
from instar.lifecycle.groups.bounds import Correlations
from instar.lifecycle.groups.levels import Levels
from instar.lifecycle.groups.spelling import Speller
from instar.model.environment import Drawn, Input, Record, Variable
from instar.model.fields import Frozen


def variables_by_level(speller: Speller) -> Iterator[tuple[str, Variable]]:
    for name, variable in speller.grouping.model.variables.items():
        for member, levels in speller.grouping.members(name).items():
            words = {}
            for key, value in variable.expressions().items():
                with located(f"variables.{name}.{key}"):
                    words[key] = speller.spell(value, levels)
            yield member, Variable(**words)  # type: ignore[arg-type]


def inputs_by_level(speller: Speller) -> Iterator[tuple[str, Input]]:
    for name, source in speller.grouping.model.inputs.items():
        with located(f"inputs.{name}"):
            earlier: dict[str, Levels] = {}
            members = speller.grouping.members(name)
            if isinstance(source, Drawn) and source.between:
                with located("between"):
                    _note_between(speller, name, source, members)
            for position, (member, levels) in enumerate(members.items()):
                if isinstance(source, Drawn):
                    yield member, _drawn(speller, source, levels, earlier)
                elif isinstance(source, Record) and source.by:
                    yield member, _recorded(speller, source, position)
                else:
                    yield member, replace(source, by=())
                earlier[member] = levels


def _recorded(speller: Speller, source: Record, position: int) -> Record:
    count = math.prod(len(speller.grouping.groups[group]) for group in source.by)
    if len(source.values) != count:
        cause = f"it has {len(source.values)} lists, and the input has {count} levels"
        raise InputError("values", cause, "Give one for each.")
    return replace(source, values=source.values[position], by=())


def _note_between(speller: Speller, name: str, source: Drawn, members: dict[str, Levels]) -> None:
    _check_between(speller, source)
    assert source.between is not None
    levels = list(members.values())
    if not speller.shape(source.between):
        levels = levels[:1]
    values = [_between(speller, source, first, second) for first in levels for second in levels]
    place = f"inputs.{name}.between"
    speller.bounds[place] = Correlations(place, values, list(members))


def _drawn(speller: Speller, source: Drawn, levels: Levels, earlier: dict[str, Levels]) -> Drawn:
    correlation = {}
    with located("between"):
        if source.between and speller.shape(source.between):
            correlation = {n: _between(speller, source, levels, own) for n, own in earlier.items()}
        elif source.between:
            correlation = dict.fromkeys(earlier, speller.spell(source.between))
    for name, wanted in source.correlation.items():
        partner = speller.grouping.model.inputs[name]
        assert isinstance(partner, Drawn)
        for member, other in speller.grouping.members(name).items():
            value = speller.spell(wanted, {**other, **levels})
            if any(levels[group] != other[group] for group in levels.keys() & other.keys()):
                # Two inputs at different levels share what one input has in common between them.
                own = _between(speller, source, levels, {**levels, **other})
                theirs = _between(speller, partner, other, {**other, **levels})
                value = value * (own if own is theirs else (own + theirs) / 2)
            correlation[member] = value
    return Drawn(
        speller.spell(source.distribution, levels),
        source.autocorrelation and speller.spell(source.autocorrelation, levels),
        Frozen({name: value for name, value in correlation.items() if value is not ZERO}),
        source.every,
    )


def _check_between(speller: Speller, source: Drawn) -> None:
    shape = speller.shape(source.between) if source.between else ()
    if not shape:
        return
    levels = speller.grouping.groups[source.by[0]]
    if len(source.by) > 1 or shape != (len(levels), len(levels)):
        remedy = f"Give one correlation, or for one group a row and a column for {listing(levels)}."
        raise InputError("", f"it has {' by '.join(map(str, shape))} values", remedy)


def _between(speller: Speller, source: Drawn, first: Levels, second: Levels) -> Expr:
    """The correlation between two levels of an input."""
    if source.between is None:
        return ZERO
    if not speller.shape(source.between):
        return speller.spell(source.between)
    (group,) = source.by
    matrix = speller.looked_up(source.between)
    if matrix.op == "name":
        return speller.element(matrix.value, first[group], second[group])
    return speller.spell(call("index", call("index", matrix, first[group]), second[group]))
