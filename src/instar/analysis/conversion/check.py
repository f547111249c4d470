"""The `check` command: the model as understood, its equations, and what looks wrong."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Unpack

from instar import backends
from instar.analysis.command import command
from instar.analysis.result import Result, Table, quantity
from instar.errors import Notice, listing
from instar.evaluation.evaluate import check_distributions
from instar.expressions.trees import find
from instar.io.load import load_plain
from instar.io.options import ModelLike, Reading
from instar.lifecycle.groups.expansion import as_given
from instar.lifecycle.groups.families import families_of
from instar.lifecycle.interpret import life_cycle
from instar.model import rules
from instar.model.model import Model, scope_of
from instar.model.scope import as_parsed


class Check(Result):
    """A valid model, described."""

    _command = "check"

    def __init__(self, model: Model) -> None:
        super().__init__([model], {})
        check_distributions(model)
        self._notices += _oddities(model)
        self._notices += backends.check_rates(model)

    @quantity
    def model(self) -> dict[str, Any]:
        """The model with its shorthand resolved, as a model file holds it."""
        return as_given(self._model).to_dict()

    @quantity
    def equations(self) -> list[str]:
        """The population equations that follow from the life cycle."""
        return list(map(self._families.labelled, backends.equations(self._model)))

    @quantity
    def latex(self) -> list[str]:
        """The same equations in LaTeX."""
        return backends.latex_equations(self._model)

    def _tables(self) -> dict[str, Table]:
        return {"warnings": [["code", "message"], *([w.code, w.message] for w in self.warnings)]}


@command
def check(model: ModelLike, **reading: Unpack[Reading]) -> Check:
    """Read a model and say how it was understood. An invalid one raises `InputError`."""
    return Check(load_plain(model, **reading))


def _oddities(model: Model) -> Iterator[Notice]:
    given = as_given(model)
    scope = scope_of(given)
    written = [*given.define.values(), *(use.expression for use in rules.uses(scope))]
    used = {node.value for node in find(written, "name")}
    if unused := [
        name for name in (*given.parameters, *given.inputs) if as_parsed(name) not in used
    ]:
        yield Notice("unused", f"Nothing uses {listing(unused)}.")
    lives = life_cycle(model).lives.values()
    entered = {route.target for life in lives for route in life.routes if route.target != life.name}
    entered |= {life.name for life in lives if life.founders or life.densities or life.immigrants}
    entered |= {own.target for action in life_cycle(model).actions for own in action.add}
    families = families_of(model)
    if empty := families.shortened(life.name for life in lives if life.name not in entered):
        yield Notice("never_entered", f"Nobody ever enters {listing(empty)}.")
