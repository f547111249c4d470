"""The user's names for what an expanded model has: its stages, levels and elements of matrices."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TypeVar

from instar.expressions.trees import Expr, call, leaf, substitute
from instar.lifecycle.groups.levels import Grouping
from instar.model.model import Model, given_model, scope_of
from instar.model.parameters import is_matrix
from instar.model.rules import written_stages
from instar.model.scope import as_parsed

T = TypeVar("T")

_ELEMENT = re.compile(r"\b(\w+)_(\d+)_(\d+)\b")


class Families:
    """A family is a stage that the user wrote with `by`, and its members are its levels. A model
    without groups has none, and then every method leaves names as they are."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._given = given_model(model)
        self.family_of = {
            name: stage.family
            for name, stage in written_stages(scope_of(model)).items()
            if stage.family not in ("", name)
        }
        self.members: dict[str, list[str]] = {}
        for member, family in self.family_of.items():
            self.members.setdefault(family, []).append(member)

    @cached_property
    def stages(self) -> list[str]:
        """As the user wrote them."""
        return list(dict.fromkeys(self.family_of.get(name, name) for name in self._model.stages))

    def stages_first(self, table: Mapping[str, T]) -> dict[str, T]:
        """The same table, with the user's stages before everything else."""
        if not self.members:
            return dict(table)
        return {name: table[name] for name in self.stages if name in table} | dict(table)

    def shortened(self, names: Iterable[str]) -> list[str]:
        """With a family's name in place of its members, where all of them are listed."""
        listed = dict.fromkeys(names)
        whole = {name for name, own in self.members.items() if listed.keys() >= set(own)}
        families = (self.family_of.get(name) for name in listed)
        pairs = zip(listed, families, strict=True)
        return list(dict.fromkeys(own if own and own in whole else name for name, own in pairs))

    @cached_property
    def levels(self) -> dict[str, tuple[str, tuple[str, ...]]]:
        """Of each member of a stage or variable: the user's name, and a level in each group."""
        if self._given is None:
            return {}
        grouping = Grouping(self._given)
        return {
            member: (name, tuple(grouping.groups[group][k] for group, k in levels.items()))
            for name in grouping.by
            if name not in self._given.inputs
            for member, levels in grouping.members(name).items()
        }

    @cached_property
    def collective(self) -> dict[str, list[str]]:
        """The members behind each name such as adult, north, or adult_north with both sexes."""
        found: dict[str, list[str]] = {}
        for member, (name, levels) in self.levels.items():
            for count in range(len(levels)):
                for some in itertools.combinations(levels, count):
                    found.setdefault("_".join([name, *some]), []).append(member)
            for level in levels:
                found.setdefault(level, []).append(member)
        return self.members | found

    def named(self, name: str) -> list[str]:
        """The stages and variables that an option means by this name. An unknown name is kept."""
        if name in self._model.stages or name in self._model.variables:
            return [name]
        return self.collective.get(name, [name])

    def stages_named(self, name: str) -> list[str]:
        return [own for own in self.named(name) if own not in self._model.variables] or [name]

    def by_member(self, table: Mapping[str, T]) -> dict[str, T]:
        """Each stage's value in an option, where the narrower name prevails."""
        widest_first = sorted(table, key=lambda name: -len(self.stages_named(name)))
        return {own: table[name] for name in widest_first for own in self.stages_named(name)}

    def labelled(self, text: str) -> str:
        """With the elements of matrices written as dispersal[0][1]."""
        if self._given is None:
            return text
        parameters = self._given.parameters

        def label(found: re.Match[str]) -> str:
            is_element = found[0] not in parameters and is_matrix(parameters.get(found[1], 0.0))
            return f"{found[1]}[{found[2]}][{found[3]}]" if is_element else found[0]

        return _ELEMENT.sub(label, text)

    def as_written(self, expression: Expr) -> Expr:
        """With adult[north] in place of adult_north, which only the expanded model knows."""
        picks = {}
        for member, (name, levels) in self.levels.items():
            chosen = Expr("list", [leaf("name", as_parsed(level)) for level in levels])
            whole = leaf("name", as_parsed(name))
            picks[leaf("name", as_parsed(member))] = call("index", whole, chosen)
        return substitute(expression, picks)


def families_of(model: Model) -> Families:
    return scope_of(model).remember(Families, model)
