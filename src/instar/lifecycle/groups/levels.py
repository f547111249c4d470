"""The levels of a model's groups, and the names of what has them."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping

from instar.model.model import Model, scope_of
from instar.model.rules import written_stages
from instar.model.scope import as_parsed

Levels = Mapping[str, int]
"""The position of a level in each of some groups."""


class Grouping:
    """An `outline` has one member for everything, under the user's own name. It is small enough
    to validate at once, and any error in it has the place that the user wrote."""

    def __init__(self, model: Model, is_outline: bool = False) -> None:
        self.model = model
        self.is_outline = is_outline
        self.groups = model.groups
        owners = {**written_stages(scope_of(model)), **model.variables, **model.inputs}
        self.by: dict[str, tuple[str, ...]] = {n: own.by for n, own in owners.items() if own.by}
        """The groups of each stage, variable and input that has any."""
        self.levels = {
            as_parsed(level): (group, position)
            for group, levels in model.groups.items()
            for position, level in enumerate(levels)
        }

    def combinations(self, groups: Iterable[str], fixed: Levels | None = None) -> Iterator[Levels]:
        """Every choice of a level in each group, apart from the groups that are `fixed`."""
        names = list(groups)
        choices = [
            [fixed[name]] if fixed and name in fixed else range(self._count(name)) for name in names
        ]
        for positions in itertools.product(*choices):
            yield dict(zip(names, positions, strict=True))

    def _count(self, group: str) -> int:
        return 1 if self.is_outline else len(self.groups[group])

    def in_order(self, groups: Collection[str]) -> list[str]:
        return [group for group in self.groups if group in groups]

    def name_at(self, name: str, levels: Levels, groups: Iterable[str] | None = None) -> str:
        """Such as adult_north_female."""
        if self.is_outline:
            return name
        own = self.by.get(name, ()) if groups is None else groups
        return "_".join([name, *(self.groups[group][levels[group]] for group in own)])

    def members(self, name: str, fixed: Levels | None = None) -> dict[str, Levels]:
        """Those of a stage, variable or input. One without groups is its own only member."""
        combinations = self.combinations(self.by.get(name, ()), fixed)
        return {self.name_at(name, levels): levels for levels in combinations}
