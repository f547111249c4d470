"""The expressions and arrivals of a continuous model, in the terms of its discrete form."""

from __future__ import annotations

import math

from instar.environment.laws import Points
from instar.errors import InputError
from instar.evaluation.evaluate import parameter_values
from instar.expressions.trees import ZERO, Expr, call, find, fold, leaf, number
from instar.lifecycle import durations
from instar.lifecycle.actions import effects
from instar.lifecycle.arrivals import WHOLE_SLACK, Option, as_choice, options_of
from instar.lifecycle.fates import Kind, Life, Outcome
from instar.lifecycle.flows import with_flows_as_sums
from instar.lifecycle.interpret import as_written, life_cycle
from instar.model.model import Model
from instar.model.rewriting import mapped
from instar.model.scope import as_parsed

MOST_AGES = 100_000
"""A drawn duration is followed for at most this many steps."""
_FLOWS = ("entries", "deaths")
_LONGEST_LIST = 200


class Terms:
    def __init__(self, model: Model, step: float) -> None:
        self.model, self.step = model, step
        lives = life_cycle(model).lives
        self._ages = {"age"} | {as_parsed(t.name) for life in lives.values() for t in life.state}
        rates = [rate for life in lives.values() for rate in life.rates()]
        rates += [route.rate for life in lives.values() for route in life.immigration]
        with_flows_as_sums(lives, rates)  # refuses a flow that depends on itself
        self.named_flows: dict[str, Expr] = {}
        """Definitions to add, since only a name can be lagged."""
        self.arrays: dict[str, list[float]] = {}
        """Parameters to add."""
        self._defines = {as_parsed(name): value for name, value in model.define.items()}
        acts = [effect.value for effect in effects(model)]
        self._has_flows = bool(find([*rates, *acts], *_FLOWS))

    def converted(self, expression: Expr) -> Expr:
        return mapped(expression, self._visit)

    def as_rate(self, expression: Expr) -> Expr:
        """A step's flows follow from its rates, so a rate gets those of the step before."""
        return self.converted(self._flows_lagged(expression) if self._has_flows else expression)

    def _flows_lagged(self, expression: Expr) -> Expr:
        """Definitions that hold a flow are written out, so that their own values are not late."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op in _FLOWS:
                return call("lag", leaf("name", self._name_of(node)), self.step)
            if node.op == "name" and node.value in self._defines:
                defined = self._defines[node.value]
                lagged = self._flows_lagged(defined)
                return node if lagged is defined else lagged
            return Expr(node.op, args, node.value) if args else node

        return fold([expression], visit, opaque=("lag",))[expression]

    def _visit(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("name", "self") and node.value in self._ages:
            return (leaf(node.op, "age") + 0.5) * self.step
        if node.op == "lag":
            return call("lag", node.args[0], call("round", args[1] / self.step))
        if node.op in ("density", *_FLOWS):
            return node / self.step
        return Expr(node.op, args, node.value)

    def _name_of(self, flow: Expr) -> str:
        name = self._free_name(f"{flow.op}_{flow.value}")
        self.named_flows[name] = flow / self.step
        return name

    def _free_name(self, name: str) -> str:
        model = self.model
        sections = (model.parameters, model.define, model.inputs, model.variables, model.stages)
        while any(name in section for section in sections):
            name += "_"
        return name

    def array(self, name: str, values: list[float]) -> Expr:
        """A long one becomes a parameter, since the length of an expression is limited."""
        if len(values) <= _LONGEST_LIST:
            return Expr("list", map(number, values))
        name = self._free_name(name)
        self.arrays[name] = values
        return leaf("name", name)

    def steps_in(self, duration: Expr) -> Expr:
        """Rounding to the nearest step keeps the mean."""
        return call("max", call("round", duration / self.step), 1)

    def age_range(self, life: Life) -> tuple[int, int]:
        (trait,) = life.state
        first = round(trait.low.value / self.step)
        return first, max(round(trait.high.value / self.step) - 1, first)

    def arrival(self, outcome: Outcome) -> dict[str, Expr]:
        """The age on arrival, unless the discrete model's own default is the right one."""
        target = as_written(self.model).lives[outcome.target]
        if outcome.progress is not ZERO:
            cause = "in steps, founders cannot start part-way through a drawn duration"
            raise InputError(f"{outcome.place}.progress", cause, "Give age.")
        if not target.traits:
            return {}
        ((trait,), (age,)) = target.traits, outcome.arrival
        is_fixed = target.duration and not target.drawn_duration
        if outcome.kind is Kind.MOVE and age is trait.leaf and not trait.is_clock:
            return {}
        if is_fixed and age is ZERO and outcome.is_entry:
            return {}
        if age.op == "draw" and age.value[0] != "choice":
            cause = "a distribution of ages cannot be taken in steps"
            raise InputError(outcome.place, cause, "Give a number, choice() or a density.")
        options = options_of(self.model, age)
        return {"age": as_choice([Option(self._class_of(a, target), s) for a, s in options])}

    def _class_of(self, age: Expr, target: Life) -> Expr:
        """The very end of a stage is in its last class."""
        if age.op == "number":
            whole = number(math.floor(age.value / self.step + WHOLE_SLACK))
        else:
            whole = call("floor", self.as_rate(age) / self.step + WHOLE_SLACK)
        if target.state:
            first, last = self.age_range(target)
            if whole.op == "number":
                return number(min(max(whole.value, first), last))
            return call("clip", whole, first, last)
        if whole is ZERO:
            return whole
        if target.drawn_duration:
            return self._within_choices(whole, age, target)
        return call("min", whole, self.steps_in(target.traits[0].high) - 1)

    def _within_choices(self, whole: Expr, age: Expr, target: Life) -> Expr:
        """Rounding must not take an entrant past a listed duration that reaches its age."""
        life = life_cycle(self.model).lives[target.name]
        law = durations.duration_law(life, parameter_values(self.model))
        for duration in law.values if isinstance(law, Points) else ():
            last = max(math.ceil(duration / self.step - 1.5), 0)
            is_reached = call("le", self.as_rate(age), float(duration))
            whole = call("min", whole, call("if", is_reached, last, MOST_AGES))
        return whole
