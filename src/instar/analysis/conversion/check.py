"""The `check` command: the model as understood, its equations, and what looks wrong."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, Unpack

from instar.analysis.result import Result, Table, quantity
from instar.discrete.demography.structure import structure_notices
from instar.discrete.kernels.mesh_choice import has_state, steady_rates
from instar.discrete.stepping.stepper import initial_vector
from instar.errors import InputError, Notice, Undefined, listing
from instar.evaluation.evaluate import check_distributions
from instar.expressions.trees import find
from instar.io.load import load
from instar.io.options import Reading
from instar.lifecycle import discrete_equations as equations
from instar.lifecycle.continuous_equations import equations as continuous_equations
from instar.lifecycle.validity import check_constant_rates
from instar.model import rules
from instar.model.model import Model, scope_of
from instar.model.scope import as_parsed
from instar.model.stage import outflows
from instar.numerics.linear.spectrum import Spectrum


class Check(Result):
    """A valid model, described."""

    _command = "check"

    def __init__(self, model: Model) -> None:
        super().__init__([model], {})
        check_distributions(model)
        self._notices += _oddities(model)
        if model.time == "discrete" and model.stages:
            self._notices += _check_rates(model)
        elif model.time == "continuous":
            check_constant_rates(model)

    @quantity
    def model(self) -> dict[str, Any]:
        """The model with its shorthand resolved, as a model file holds it."""
        return self._model.to_dict()

    @quantity
    def equations(self) -> list[str]:
        """The population equations that follow from the life cycle."""
        if self._model.time != "discrete":
            return [line.text for line in continuous_equations(self._model)]
        return equations.equations(self._model)

    @quantity
    def latex(self) -> list[str]:
        """The same equations in LaTeX."""
        if self._model.time == "discrete":
            raise Undefined("they are given in continuous time")
        return [line.latex for line in continuous_equations(self._model)]

    def _tables(self) -> dict[str, Table]:
        return {"warnings": [["code", "message"], *([w.code, w.message] for w in self.warnings)]}


def check(model: Any, **reading: Unpack[Reading]) -> Check:
    """Read a model and say how it was understood. An invalid one raises `InputError`."""
    return Check(load(model, **reading))


def _check_rates(model: Model) -> list[Notice]:
    rates = steady_rates(model)
    initial_vector(rates.transitions)
    with contextlib.suppress(Undefined):
        try:
            matrix = rates.projection.matrix
        except InputError as error:
            if error.place != "t":
                raise
            matrix = (rates := steady_rates(model, at=0)).projection.matrix
        if rates.notices or has_state(model):
            return [notice for notice in rates.notices if notice.code == "survival_above_one"]
        return structure_notices(Spectrum(matrix), rates.layout)
    return []


def _oddities(model: Model) -> Iterator[Notice]:
    scope = scope_of(model)
    written = [*model.define.values(), *(use.expression for use in rules.uses(scope))]
    used = {node.value for node in find(written, "name")}
    if unused := [
        name for name in (*model.parameters, *model.inputs) if as_parsed(name) not in used
    ]:
        yield Notice("unused", f"Nothing uses {listing(unused)}.")
    stages = rules.written_stages(scope)
    entered = {target for name, s in stages.items() for _, kind, target, _ in outflows(s)
               if target != name or kind != "becomes"}  # fmt: skip
    if empty := [
        n for n, s in stages.items() if n not in entered and not s.initial and not s.immigration
    ]:
        yield Notice("never_entered", f"Nobody ever enters {listing(empty)}.")
    for name, stage in stages.items():
        stays = any(kind == "becomes" and target == name for _, kind, target, _ in outflows(stage))
        if model.time == "discrete" and stage.duration is not None and not stays:
            yield Notice(
                "no_survival", f"Nobody survives a step in {name}: give it becomes.{name}."
            )
