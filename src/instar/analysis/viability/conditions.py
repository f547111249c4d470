"""What `viability` watches besides the total: outcomes, `extinct_when`, and the levels of groups.

The quantities that a condition compares become definitions of the model, which every engine can
give. What is left, the comparisons and the logic, is a test of those series.
"""

from __future__ import annotations

from collections.abc import Collection

from instar.errors import InputError, located
from instar.evaluation.evaluate import constant
from instar.expressions.trees import Expr, call, find, leaf
from instar.expressions.vocabulary import COMPARISONS
from instar.lifecycle.groups.families import families_of
from instar.lifecycle.groups.levels import Grouping
from instar.lifecycle.groups.spelling import Speller, sum_of
from instar.model import fields
from instar.model.fields import Frozen
from instar.model.model import Model, assembled, given_model, scope_of
from instar.numerics.spells import SERIES, Conditions

_LOGIC = {*COMPARISONS, "and", "or", "not"}
_ONE_INDIVIDUAL = 1 - 1e-9
"""Less than this is an empty level. Expected numbers may fall short of 1 by rounding."""


def stages_named(model: Model, names: Collection[str]) -> list[str]:
    """A stage with groups stands for all its levels."""
    found = [member for name in names for member in families_of(model).stages_named(name)]
    with located("stages"):
        fields.table(dict.fromkeys(found), model.stages)
    return found


class Watchlist:
    """The `conditions`, and the `model` that has their quantities. The tables `outcomes` and
    `levels`, and `extinction`, give positions among the conditions."""

    def __init__(self, model: Model, counted: Collection[str], extinct_when: str | None) -> None:
        self.model = model
        self.places: list[str] = []
        self._tests: list[Expr] = []
        self._lastings: list[float] = []
        self._defines: dict[str, Expr] = {}
        self.outcomes = {name: self._outcome(name) for name in model.outcomes}
        self.extinction = None if extinct_when is None else self._extinction(extinct_when)
        self.reads_any_stage = bool(self._tests)
        """Whether a condition is the user's, and so must see the whole of every stage."""
        self.levels = self._levels(set(counted))
        self.conditions = Conditions(tuple(self._tests), tuple(self._lastings))
        if self._defines:
            self.model = assembled(model, define=Frozen({**model.define, **self._defines}))

    def _add(self, place: str, test: Expr, lasting: float = 0.0) -> int:
        self.places.append(place)
        self._tests.append(test)
        self._lastings.append(lasting)
        return len(self._tests) - 1

    def _outcome(self, name: str) -> int:
        condition = self.model.outcomes[name]
        with located(f"outcomes.{name}.lasting"):
            lasting = constant(self.model, condition.lasting)
            if lasting < 0:
                raise InputError("", f"it is {lasting:g}", "Give a time, 0 or more.")
        return self._add(f"outcomes.{name}", self._as_test(condition.when), lasting)

    def _extinction(self, text: str) -> int:
        with located("extinct_when"):
            condition = fields.expression(text)
            if (given := given_model(self.model)) is not None:
                speller = Speller(Grouping(given))
                condition = speller.spell(condition)
                self._defines |= speller.local
            define = Frozen({**self.model.define, **self._defines})
            scope = scope_of(assembled(self.model, define=define))
            bound = scope.bind(condition)
            scope.refuse_array(bound)
            if find([bound], "draw", "new"):
                raise InputError("", "it is not a condition", 'Write, say, "adult < 2".')
        return self._add("extinct_when", self._as_test(condition))

    def _as_test(self, node: Expr) -> Expr:
        if node.op in _LOGIC:
            return Expr(node.op, map(self._as_test, node.args))
        if node.op == "number":
            return node
        name = f"watched_quantity_{len(self._defines)}"
        model = self.model
        sections = (model.parameters, model.define, model.inputs, model.variables, model.stages)
        while any(name in section for section in sections):
            name += "_"
        self._defines[name] = node
        return leaf(SERIES, name)

    def _levels(self, counted: set[str]) -> dict[str, dict[str, int]]:
        """By group and level, the condition that it has nobody of the stages that count."""
        given = given_model(self.model)
        if given is None:
            return {}
        grouping = Grouping(given)
        held: dict[tuple[str, int], list[Expr]] = {}
        for stage in given.stages:
            for member, levels in grouping.members(stage).items():
                if member in counted:
                    for level in levels.items():
                        held.setdefault(level, []).append(leaf(SERIES, member))
        found: dict[str, dict[str, int]] = {}
        for (group, position), members in held.items():
            name = given.groups[group][position]
            is_empty = call("lt", sum_of(members), _ONE_INDIVIDUAL)
            found.setdefault(group, {})[name] = self._add(f"groups.{group}.{name}", is_empty)
        return found
