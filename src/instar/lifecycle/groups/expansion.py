"""From a model with groups or matrices to the plain model that means the same."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from instar import limits
from instar.errors import InputError, listing, located
from instar.evaluation.evaluate import parameter_values
from instar.expressions.trees import ONE, ZERO, Expr, leaf
from instar.lifecycle.groups.bounds import Bound, check_bounds, constant_bounds
from instar.lifecycle.groups.environment import inputs_by_level, variables_by_level
from instar.lifecycle.groups.levels import Grouping, Levels
from instar.lifecycle.groups.spelling import Speller, has_zero_links, sum_of
from instar.lifecycle.groups.splitting import from_outside, split
from instar.model import rules
from instar.model.actions import Action, Condition, pooled
from instar.model.fields import Frozen
from instar.model.flows import Event, Flow, Group
from instar.model.model import Model, assembled, given_model, scope_of, standing_for
from instar.model.parameters import Parameter, element_name, is_matrix
from instar.model.scope import as_parsed
from instar.model.stage import Stage, altered


def expanded(model: Model) -> Model:
    """The model that engines take. One without groups or matrices is that already."""
    if scope_of(model).is_plain:
        return model
    parameters = dict(_flattened(model.parameters))
    # Copies with other values share the work, for as long as they have the same links.
    kept = scope_of(model).remember(_expansions, model)
    links = tuple(parameters)
    if (found := kept.get(links)) is None:
        check_groups(model)
        expansion = _Expansion(Grouping(model))
        first = expansion.model(parameters)
        found = first, constant_bounds(expansion.speller.bounds.values(), scope_of(first))
        kept.clear()
        kept[links] = found
    template, bounds = found
    plain = standing_for(model, template, parameters)
    check_bounds(bounds, parameter_values(plain))
    return plain


def _expansions(_: Model) -> dict[tuple[str, ...], tuple[Model, list[Bound]]]:
    return {}


def as_given(model: Model) -> Model:
    """The model as the user wrote it, with the present values of its parameters."""
    given = given_model(model)
    if given is None:
        return model
    values: dict[str, Any] = {}
    for name, value in given.parameters.items():
        if isinstance(value, tuple) and is_matrix(value):
            values[name] = [
                [model.parameters.get(element_name(name, i, j), 0) for j in range(len(row))]
                for i, row in enumerate(value)
            ]
        else:
            values[name] = model.parameters[name]
    return given.with_parameters(values)


def in_outline(model: Model) -> Model:
    """For a diagram: the life cycle of an expanded model, with one level standing for all."""
    given = given_model(model)
    return model if given is None else scope_of(given).remember(_outline, given)


def check_groups(model: Model) -> None:
    """Refuse what is wrong with a grouped model, in a time that its size hardly affects."""
    if not scope_of(model).is_plain:
        scope_of(model).remember(_outline, model)


def _outline(model: Model) -> Model:
    grouping = Grouping(model, is_outline=True)
    for name, groups in grouping.by.items():
        if math.prod(len(model.groups[group]) for group in groups) > limits.LEVELS:
            cause = f"its groups make over {limits.LEVELS:,} combinations of levels"
            raise InputError(name, cause, "Merge some levels.")
    parameters = {n: 1.0 if is_matrix(value) else value for n, value in model.parameters.items()}
    outline = _Expansion(grouping).model(parameters)
    rules.validate(scope_of(outline), model.time, model.step)
    return outline


def _flattened(parameters: Mapping[str, Parameter]) -> Iterator[tuple[str, Parameter]]:
    for name, value in parameters.items():
        if not (isinstance(value, tuple) and is_matrix(value)):
            yield name, value
            continue
        keeps_zeros = has_zero_links(value)
        for i, row in enumerate(value):
            for j, element in enumerate(row):
                if element or keeps_zeros:
                    yield element_name(name, i, j), element


class _Expansion:
    def __init__(self, grouping: Grouping) -> None:
        self.grouping = grouping
        self.given = grouping.model
        self.speller = Speller(grouping)

    def model(self, parameters: Mapping[str, Parameter]) -> Model:
        given, speller = self.given, self.speller
        words: dict[str, list[tuple[str, Any]]] = {
            "parameters": list(parameters.items()),
            "inputs": list(inputs_by_level(speller)),
            "variables": list(variables_by_level(speller)),
            "stages": list(self._stages()),
        }
        actions = {name: self._action(name, action) for name, action in given.actions.items()}
        outcomes = {name: self._condition(name, own) for name, own in given.outcomes.items()}
        words["define"] = list(self._definitions())  # last, as the rest asks for the local ones
        _refuse_clashes([name for items in words.values() for name, _ in items])
        tables = {key: Frozen(dict(items)) for key, items in words.items()}
        return assembled(
            given, groups=Frozen(), actions=Frozen(actions), outcomes=Frozen(outcomes), **tables
        )

    def _definitions(self) -> Iterator[tuple[str, Expr]]:
        for name in self.given.stages:
            if name in self.grouping.by and not self.grouping.is_outline:
                members = self.grouping.members(name)
                yield name, sum_of([leaf("name", as_parsed(member)) for member in members])
        for name, value in self.given.define.items():
            reads = self.speller.reads(value)
            if not reads.own and not reads.asker and len(self.speller.shape(value)) < 2:
                with located(f"define.{name}"):
                    yield name, self.speller.spell(value)
        yield from self.speller.local.items()

    def _spell(self, place: str, value: Expr | None, levels: Levels) -> Any:
        with located(place):
            return value and self.speller.spell(value, levels)

    def _stages(self) -> Iterator[tuple[str, Stage]]:
        for name, stage in self.given.stages.items():
            for member, levels in self.grouping.members(name).items():
                with located(f"stages.{name}"):
                    yield member, self._stage(name, stage, levels)

    def _stage(self, name: str, stage: Stage, levels: Levels) -> Stage:
        tables: list[tuple[str, tuple[Expr, ...]]] = []

        def flows(place: str, written: Mapping[str, Flow]) -> Frozen[Flow]:
            found: dict[str, Flow] = {}
            for target, flow in written.items():
                with located(f"{place}.{target}"):
                    parts = split(
                        self.speller, f"stages.{name}.{place}.{target}", flow, target, levels
                    )
                found |= parts.flows
                tables.extend(parts.tables)
            return Frozen(found)

        def event(key: str, own: Event) -> Event:
            kinds = ("produces", "clones", "becomes")
            outflows = {kind: flows(f"events.{key}.{kind}", getattr(own, kind)) for kind in kinds}
            return Event(self._spell(f"events.{key}.rate", own.rate, levels), **outflows)

        words: dict[str, Any] = {}
        for key in ("duration", "development", "mortality"):
            words[key] = self._spell(key, getattr(stage, key), levels)
        for key in ("growth", "diffusion"):
            rates = getattr(stage, key).items()
            words[key] = Frozen({z: self._spell(f"{key}.{z}", rate, levels) for z, rate in rates})
        for key in ("next", "produces", "clones", "contributes"):
            words[key] = flows(key, getattr(stage, key))
        events = {key: event(key, own) for key, own in stage.events.items()}
        moves = dict(stage.becomes)
        for target in self._hazardous_moves(stage):
            flow = moves.pop(target)
            rate = self._spell(f"becomes.{target}", flow.rate, levels)
            shares = flows("becomes", {target: replace(flow, rate=ONE)})
            events[f"becomes {target}"] = Event(rate, becomes=shares)
        with located("immigration"):
            arriving = stage.immigration and from_outside(
                self.speller, f"stages.{name}.immigration", stage.immigration, name, levels
            )
        with located("initial"):
            initial = tuple(self._founders(name, stage, levels))
        return altered(
            stage,
            **words,
            becomes=flows("becomes", moves),
            events=Frozen(events),
            immigration=arriving,
            initial=initial,
            by=(),
            family=name,
            share_tables=tuple(tables),
        )

    def _hazardous_moves(self, stage: Stage) -> list[str]:
        """In continuous time, a move whose shares may lose some is an event that they die of."""
        if self.given.time == "discrete" or self.grouping.is_outline:
            return []
        return [
            target
            for target, flow in stage.becomes.items()
            if any(
                self.speller.group_of(flow.arrival[group]) is None
                for group in self.grouping.by.get(target, ())
                if group in flow.arrival
            )
        ]

    def _founders(self, name: str, stage: Stage, levels: Levels) -> Iterator[Group]:
        for position, group in enumerate(stage.initial):
            place = f"stages.{name}.initial" + (f".{position}" if len(stage.initial) > 1 else "")
            flow = from_outside(
                self.speller, place, Flow(group.amount, group.arrival), name, levels
            )
            if flow is not None:
                yield Group(flow.rate, flow.arrival, group.is_density)

    def _action(self, name: str, action: Action) -> Action:
        with located(f"actions.{name}"):
            timing = {
                key: self._spell(key, getattr(action, key), {})
                for key in ("every", "start", "until", "when")
            }
            return Action(
                at=tuple(self._spell("at", time, {}) for time in action.at),
                **timing,
                remove=Frozen(dict(self._each_level("remove", action.remove))),
                take=Frozen(dict(self._pools("take", action.take))),
                add=Frozen(dict(self._releases(name, action.add))),
                limit=Frozen(dict(self._pools("limit", action.limit))),
                set=Frozen(dict(self._each_level("set", action.set))),
            )

    def _each_level(self, effect: str, values: Mapping[str, Expr]) -> Iterator[tuple[str, Expr]]:
        for name, value in values.items():
            for member, levels in self.grouping.members(name).items():
                yield member, self._spell(f"{effect}.{name}", value, levels)

    def _pools(self, effect: str, values: Mapping[str, Expr]) -> Iterator[tuple[str, Expr]]:
        """A number that reads a group holds for each of its levels, and is pooled over the rest."""
        for key, value in values.items():
            stages = pooled(key, self.given.stages)
            groups = self.grouping.in_order(self.speller.reads(value).own)
            for stage in stages:
                if lacking := [own for own in groups if own not in self.grouping.by.get(stage, ())]:
                    cause = f"it reads {lacking[0]}, which {stage} does not have"
                    raise InputError(f"{effect}.{key}", cause, f'Give it by = ["{lacking[0]}"].')
            for levels in self.grouping.combinations(groups):
                members = [own for stage in stages for own in self.grouping.members(stage, levels)]
                yield ", ".join(members), self._spell(f"{effect}.{key}", value, levels)

    def _releases(self, action: str, flows: Mapping[str, Flow]) -> Iterator[tuple[str, Flow]]:
        for name, flow in flows.items():
            for member, levels in self.grouping.members(name).items():
                with located(f"add.{name}"):
                    own = from_outside(
                        self.speller, f"actions.{action}.add.{name}", flow, name, levels
                    )
                if own is not None:
                    yield member, own

    def _condition(self, name: str, condition: Condition) -> Condition:
        place = f"outcomes.{name}"
        lasting = self._spell(place, condition.lasting, {})
        return Condition(self._spell(place, condition.when, {}), lasting or ZERO)


def _refuse_clashes(names: list[str]) -> None:
    if clashes := [name for name, count in Counter(names).items() if count > 1]:
        cause = f"a level needs the name {listing(clashes, 1)}, which is taken"
        raise InputError("groups", cause, "Rename the one that has it, or the level.")
