"""Projecting a population forward, one census at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.discrete.kernels.mesh_transitions import MeshTransitions, constant_evaluator
from instar.discrete.projection.transitions import Limit, Transitions
from instar.discrete.projection.validity import check_limits, check_survival
from instar.discrete.stepping.movement import KernelMovement, Movement
from instar.environment import inputs
from instar.errors import ComputationError, InputError, Notice, located
from instar.evaluation.evaluate import Known, Program, constant, evaluate
from instar.evaluation.operations import Value
from instar.expressions.trees import TIME, Expr, find, fold, leaf
from instar.model import rules
from instar.model.matrix import MatrixStages

_FLOWS = ("entries", "deaths")


class Census(NamedTuple):
    """The state at one time, and the population-level definitions worked out from it."""

    vector: Floats
    variables: Floats
    defines: Floats


def initial_vector(transitions: Transitions) -> Floats:
    model, layout, scope = transitions.model, transitions.layout, transitions.scope
    vector = np.zeros(layout.size)
    if isinstance(model.stages, MatrixStages) and model.stages.initial is not None:
        vector += model.stages.initial
    for name, stage in transitions.stages.items():
        with located(f"stages.{name}.initial"):
            for group in stage.initial:
                amount = evaluate(scope.bind(group.amount, name), transitions.fixed)
                if not np.all((amount >= 0) & (amount < np.inf)):
                    raise InputError("", "it is negative or not a number", "Give 0 or more.")
                if group.is_density:
                    vector[layout.span(name)] += amount * layout.volumes(name)
                elif amount:
                    vector += amount * transitions.entrants(
                        name, group.arrival, constant_evaluator(transitions.fixed)
                    )
    return vector


class Stepper:
    """The deterministic map from one census to the next."""

    def __init__(self, transitions: Transitions) -> None:
        self.transitions, self.model, self.layout = (
            transitions,
            transitions.model,
            transitions.layout,
        )
        scope = transitions.scope
        self.notices: list[Notice] = []
        self.defines = scope.population_defines()
        self._immigration = {
            name: stage.immigration
            for name, stage in transitions.stages.items()
            if stage.immigration
        }
        self.limits = self._changing_limits()
        rates = self.prompt(
            [*transitions.rates, *(scope.bind(flow.rate) for flow in self._immigration.values())]
        )
        self._rates = Program([*rates, *(limit.value for limit in self.limits)], transitions.fixed)
        if any(node.op in _FLOWS for node in self._rates.needs):
            cause = "entries() and deaths() follow from the rates, so a rate cannot use them"
            raise InputError("stages", cause, "Name the flow in [define], and use lag(name, 1).")
        updates = [
            scope.bind(v.update) for v in self.model.variables.values() if v.update is not None
        ]
        after = self.prompt([*updates, *self.defines.values()])
        states = self.prompt(
            [scope.bind(use.expression, use.stage) for use in rules.uses(scope) if use.may_draw]
        )
        self.lags = {node: self._lag_steps(node) for node in find([*rates, *states, *after], "lag")}
        self._after = Program([*after, *(node.args[0] for node in self.lags)], transitions.fixed)
        self.movement = (
            KernelMovement(transitions)
            if isinstance(transitions, MeshTransitions)
            else Movement(transitions)
        )
        if transitions.given_parts is not None:
            self.notices += check_survival(
                self.layout, transitions.given_parts["survival"].column_sums()
            )
        if any(term.part == "unsplit" for term in transitions.terms) and any(
            n.op in _FLOWS for n in self._after.needs
        ):
            cause = "entries() and deaths() need survival and reproduction apart"
            raise InputError("define", cause, "Use becomes and produces, not contributes.")

    def _lag_steps(self, node: Expr) -> int:
        program = Program([node.args[1]], self.transitions.fixed)
        steps = np.nan if program.needs else float(program({})[0])
        if not (0 <= steps < 1e9 and abs(steps - round(steps)) < 1e-9):
            raise InputError("lag()", f"its length is {steps:g}", "Give a whole number of steps.")
        return round(steps)

    def prompt(self, roots: Sequence[Expr]) -> list[Expr]:
        """The expressions with lags of zero removed."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            now = node.op == "lag" and self._lag_steps(node) == 0
            return args[0] if now else Expr(node.op, args, node.value)

        results = fold(roots, visit)
        return [results[root] for root in roots]

    def _changing_limits(self) -> list[Limit]:
        """Check once the rates that never change, and keep the rest for each step."""
        changing, limits = {}, self.transitions.limits
        for limit, value in zip(
            limits, self.prompt([limit.value for limit in limits]), strict=True
        ):
            program = Program([value], self.transitions.fixed)
            if program.needs:
                changing[value, limit.stage, np.array(limit.most).tobytes()] = limit._replace(
                    value=value
                )
            else:
                self.notices += check_limits(self.transitions, [limit], program({}))
        return list(changing.values())

    def run(self, steps: int, vector: Floats, courses: Known | None = None) -> Iterator[Census]:
        """The censuses 0 to `steps`. It stops early if the numbers overflow. `courses` has the
        inputs and their lags by step, if any are random."""
        model = self.model
        variables: Floats = np.array([constant(model, v.initial) for v in model.variables.values()])
        courses = self._courses(steps) if courses is None else courses
        history: dict[Expr, list[Value]] = {}
        for step in range(steps + 1):
            known = {node: values[step] for node, values in courses.items()}
            known |= {
                leaf("variable", n): x for n, x in zip(model.variables, variables, strict=True)
            }
            known[TIME] = np.float64(step * model.step)
            if step == 0:
                history = {node: [value] for node, value in self.first_lags(known, vector).items()}
            known = {
                node: past[max(step - self.lags[node], 0)] for node, past in history.items()
            } | known
            following, updates, defines, sources = self.advance(vector, known, checked=step < steps)
            for past, value in zip(history.values(), sources, strict=True):
                past[step:] = [value]
            yield Census(vector, variables, defines)
            if step < steps and np.isnan(updates).any():
                place = f"variables.{list(model.variables)[np.isnan(updates).argmax()]}.update"
                remedy = "Look for 0/0, or the log or root of a negative number."
                raise ComputationError(
                    f"{place} at t = {known[TIME]:g}", "it is not a number", remedy
                )
            vector, variables = following, updates
            if not (vector.max(initial=0) < 1e300 and np.isfinite(variables).all()):
                return

    def _courses(self, steps: int) -> Known:
        times = np.arange(steps + 1) * self.model.step
        courses = {name: inputs.course(self.model, name, times) for name in self.model.inputs}
        for name, values in courses.items():
            inputs.require_cover(name, values[:-1], times[:-1])
        return {leaf("input", name): values for name, values in courses.items()}

    def _given(self, needs: Sequence[Expr], known: Known, vector: Floats) -> dict[Expr, Value]:
        return {
            n: known[n] if n in known else self.layout.population_value(n, vector) for n in needs
        }

    def first_lags(self, known: Known, vector: Floats) -> dict[Expr, Value]:
        """Before t = 0 everything has its initial value, and nothing flows."""
        found: dict[Expr, Value] = {}
        for node in self.lags:
            program = Program([node.args[0]], self.transitions.fixed)
            still = {need: np.float64(0) for need in program.needs if need.op in _FLOWS}
            found[node] = program(self._given(program.needs, {**found, **known, **still}, vector))[
                0
            ]
        return found

    def advance(self, vector: Floats, known: Known, checked: bool = True) -> list[Floats]:
        """The next census, the variables' next values, the definitions, and what the lags
        follow."""
        transitions, count = self.transitions, len(self.transitions.terms)
        values = self._rates(self._given(self._rates.needs, known, vector))

        def evaluate(roots: Sequence[Expr], extra: Known | None) -> list[Value]:
            program = Program(self.prompt(roots), {**transitions.fixed, **(extra or {})})
            return program(self._given(program.needs, known, vector))

        arrivals = dict(zip(self._immigration, values[count:], strict=False))
        if checked:
            self._check(vector, arrivals, values[count + len(arrivals) :], float(known[TIME]))
        with np.errstate(all="ignore"):
            following = self.movement.move(vector, values[:count], evaluate)
        for name, flow in self._immigration.items():
            with located(f"stages.{name}.immigration"):
                following += arrivals[name] * transitions.entrants(name, flow.arrival, evaluate)
        flows = {
            node: self._flow(node, vector, arrivals)
            for node in self._after.needs
            if node.op in _FLOWS
        }
        after = np.array(
            self._after(self._given(self._after.needs, {**known, **flows}, vector)), dtype=float
        )
        first, second = len(self.model.variables), len(self.model.variables) + len(self.defines)
        return [following, after[:first], after[first:second], after[second:]]

    def _check(
        self, vector: Floats, arrivals: dict[str, Value], limits: list[Value], time: float
    ) -> None:
        when = f" at t = {time:g}"
        found = check_limits(self.transitions, self.limits, limits, vector, when)
        self.notices += [notice for notice in found if notice not in self.notices]
        for name, amount in arrivals.items():
            if not amount >= 0:
                raise InputError(
                    f"stages.{name}.immigration{when}",
                    f"it is {amount:g}",
                    "Arrivals must be 0 or more.",
                )

    def _flow(self, node: Expr, vector: Floats, arrivals: dict[str, Value]) -> Value:
        """A stage's entries or deaths during the step that starts now."""
        moved = list(zip(self.transitions.terms, self.movement.by_term(), strict=False))
        staying = [
            (term, amount)
            for term, amount in moved
            if term.part == "survival" and term.origin == node.value
        ]
        if node.op == "deaths":
            return vector[self.layout.span(node.value)].sum() - sum(amount for _, amount in staying)
        new = sum(amount for term, amount in moved if term.target == node.value)
        return np.float64(
            new
            - sum(amount for term, amount in staying if term.target == node.value)
            + arrivals.get(node.value, 0)
        )
