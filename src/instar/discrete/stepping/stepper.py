"""Projecting a population forward, one census at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.discrete.kernels.mesh_transitions import MeshTransitions, constant_evaluator
from instar.discrete.projection.transitions import Evaluate, Transitions
from instar.discrete.projection.validity import check_limits, check_survival
from instar.discrete.stepping.acting import Acting, roots_of
from instar.discrete.stepping.movement import KernelMovement, Movement
from instar.discrete.stepping.selves import by_level
from instar.environment import inputs
from instar.errors import ComputationError, InputError, Notice
from instar.evaluation.evaluate import Known, Program, constant, evaluate
from instar.evaluation.operations import Value
from instar.expressions.trees import TIME, Expr, find, fold, leaf, walk
from instar.lifecycle.actions import check_constant_actions, due_at_censuses, effects
from instar.lifecycle.fates import Kind
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import ROUNDOFF, Limit
from instar.model.environment import is_random
from instar.model.matrix import MatrixStages

FLOWS = ("entries", "deaths")
OVERFLOW = 1e300


class Census(NamedTuple):
    """The state at one time, and the population-level definitions worked out from it."""

    vector: Floats
    variables: Floats
    defines: Floats


class Step(NamedTuple):
    """The next `vector` and `variables`; and for the census just left, the rest."""

    vector: Floats
    variables: Floats
    defines: Floats
    lagged: Floats
    """The value of what each lag follows."""


class Memory:
    """What the lags remember. One that reaches before t = 0 reads the value at t = 0. In the first
    step that is not yet known, and it reads its value in `first`."""

    def __init__(self, lags: Mapping[Expr, int], first: Mapping[Expr, Value]) -> None:
        self._lags = lags
        self._first = first
        self._past: dict[Expr, list[Value]] = {node: [] for node in first}

    def recall(self) -> dict[Expr, Value]:
        return {
            node: past[max(len(past) - self._lags[node], 0)] if past else self._first[node]
            for node, past in self._past.items()
        }

    def record(self, values: Sequence[Value] | Floats) -> None:
        for past, value in zip(self._past.values(), values, strict=True):
            past.append(value)


def initial_vector(transitions: Transitions) -> Floats:
    layout, stages = transitions.layout, transitions.model.stages
    vector = np.zeros(layout.size)
    if isinstance(stages, MatrixStages) and stages.initial is not None:
        vector += stages.initial
    for name, life in transitions.lives.items():
        for density in life.densities:
            vector[layout.span(name)] += _founding(transitions, name, density) * layout.volumes(
                name
            )
        for founders in life.founders:
            if count := _founding(transitions, name, founders.amount):
                vector += count * transitions.entrants(
                    founders, constant_evaluator(transitions.fixed)
                )
    return vector


def _founding(transitions: Transitions, stage: str, amount: Expr) -> Value:
    value = evaluate(amount, transitions.fixed)
    if not np.all((value >= 0) & (value < np.inf)):
        place = f"stages.{stage}.initial"
        raise InputError(place, "it is negative or not a number", "Give 0 or more.")
    return value


class Stepper:
    """The deterministic map from one census to the next."""

    def __init__(self, transitions: Transitions) -> None:
        self.transitions = transitions
        self.model = transitions.model
        self.layout = transitions.layout
        self.notices: list[Notice] = []
        cycle = life_cycle(self.model)
        self.defines = cycle.defines
        self.limits = self._changing_limits()

        arriving = [*transitions.rates, *(own.amount for own in transitions.immigrants)]
        rates = self.prompt([*arriving, *(limit.value for limit in self.limits)])
        outcomes = [*(term.outcome for term in transitions.terms), *transitions.immigrants]
        states = self.prompt([value for outcome in outcomes for value in outcome.arrival])
        self.after = self.prompt([*cycle.variables.values(), *self.defines.values()])
        """What is worked out once the step's flows are known."""
        self.effects = effects(self.model)
        acts = self.prompt(roots_of(self.effects))
        lagged = find([*rates, *states, *self.after, *acts], "lag")
        self.lags = {node: self._lag_steps(node) for node in lagged}
        self._rates = Program(rates, transitions.fixed)
        self._after = Program(
            [*self.after, *(node.args[0] for node in self.lags)], transitions.fixed
        )
        self._refuse_misplaced_flows([*rates, *states])
        self._actings: dict[tuple[int, ...], tuple[Acting, Program]] = {}
        if self.effects:
            self._check_actions()

        self.movement = (
            KernelMovement(transitions)
            if isinstance(transitions, MeshTransitions)
            else Movement(transitions)
        )
        if transitions.given_parts is not None:
            survival = transitions.given_parts[Kind.MOVE].column_sums()
            self.notices += check_survival(self.layout, survival)

    def _refuse_misplaced_flows(self, rates: Sequence[Expr]) -> None:
        if any(node.op in FLOWS for node in walk(rates, opaque=("lag",))):
            cause = "entries() and deaths() follow from the rates, so a rate cannot use them"
            raise InputError("stages", cause, "Name the flow in [define], and use lag(name, 1).")
        if any(node.op in FLOWS for node in self._after.needs) and not self.transitions.is_split:
            cause = "entries() and deaths() need survival and reproduction apart"
            raise InputError("define", cause, "Use becomes and produces, not contributes.")

    def _check_actions(self) -> None:
        check_constant_actions(self.model)
        for effect in self.effects:
            nodes = walk(self.prompt(roots_of([effect])), opaque=("lag",))
            if any(node.op in FLOWS for node in nodes):
                cause = "entries() and deaths() are those of the step that follows the action"
                remedy = "Name the flow in [define], and use lag(name, 1)."
                raise InputError(effect.place, cause, remedy)
            program = Program(self.prompt([effect.value]), self.transitions.fixed)
            if not program.needs:
                effect.check(program({})[0])
            if effect.release:
                self.transitions.entering_ages(effect.release)  # refuses an age that is not there

    def _lag_steps(self, node: Expr) -> int:
        program = Program([node.args[1]], self.transitions.fixed)
        steps = np.nan if program.needs else float(program({})[0])
        if not (0 <= steps < 1e9 and abs(steps - round(steps)) < ROUNDOFF):
            raise InputError("lag()", f"its length is {steps:g}", "Give a whole number of steps.")
        return round(steps)

    def prompt(self, roots: Sequence[Expr]) -> list[Expr]:
        """The expressions with lags of zero removed, and with no total worked out twice."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "lag" and self._lag_steps(node) == 0:
                return args[0]
            found = Expr(node.op, args, node.value)
            return by_level(found, self.transitions.fixed) if node.op == "total" else found

        results = fold(roots, visit)
        return [results[root] for root in roots]

    def _changing_limits(self) -> list[Limit]:
        """Check once the rates that never change, and keep the rest for each step."""
        limits = [*self.transitions.limits, *self.transitions.immigration_limits]
        changing: dict[Limit, Limit] = {}
        for limit, value in zip(limits, self.prompt([own.value for own in limits]), strict=True):
            program = Program([value], self.transitions.fixed)
            if program.needs:
                changing.setdefault(limit._replace(place=""), limit._replace(value=value))
            else:
                self.notices += check_limits(self.layout, [limit], program({}))
        return list(changing.values())

    def run(self, steps: int, vector: Floats, courses: Known | None = None) -> Iterator[Census]:
        """The censuses 0 to `steps`, each just after its actions. It stops early if the numbers
        overflow. `courses` has the inputs and their lags by step, if any are random."""
        model = self.model
        variables: Floats = np.array([constant(model, v.initial) for v in model.variables.values()])
        variable_leaves = [leaf("variable", name) for name in model.variables]
        courses = self._courses(steps) if courses is None else courses
        due = self.due(steps)
        acts_at = set(np.flatnonzero(due.any(axis=1)).tolist())
        for index in range(steps + 1):
            known = {node: values[index] for node, values in courses.items()}
            known.update(zip(variable_leaves, variables, strict=True))
            known[TIME] = np.float64(index * model.step)
            if index == 0:
                memory = Memory(self.lags, self.first_lags(known, vector))
            if index in acts_at:
                actions = np.flatnonzero(due[index]).tolist()
                vector, variables = self.act(actions, vector, memory.recall() | known)
                known.update(zip(variable_leaves, variables, strict=True))
                if index == 0:
                    memory = Memory(self.lags, self.first_lags(known, vector))
            step = self.advance(vector, memory.recall() | known, checked=index < steps)
            memory.record(step.lagged)
            yield Census(vector, variables, step.defines)
            vector, variables = step.vector, step.variables
            if index < steps and np.isnan(variables).any():
                name = list(model.variables)[np.isnan(variables).argmax()]
                place = f"variables.{name}.update at t = {known[TIME]:g}"
                remedy = "Look for 0/0, or the log or root of a negative number."
                raise ComputationError(place, "it is not a number", remedy)
            if not (vector.max(initial=0) < OVERFLOW and np.isfinite(variables).all()):
                return

    def due(self, steps: int) -> Mask:
        """By census and action. The last census leads nowhere, so only its actions need inputs."""
        model = self.model
        due = due_at_censuses(model, steps)
        last = [effect for effect in self.effects if due[-1, effect.action]]
        end = np.array([steps * model.step])
        for node in walk(self.prompt(roots_of(last)), opaque=("lag",)):
            if node.op == "input" and not is_random(model.inputs[node.value]):
                inputs.require_cover(node.value, inputs.course(model, node.value, end), end)
        return due

    def act(
        self, actions: Sequence[int], vector: Floats, known: Known, checked: bool = True
    ) -> tuple[Floats, Floats]:
        """The vector and the variables just after these of the life cycle's actions. `known` is as
        for `advance`, and has every variable."""
        key = tuple(actions)
        if key not in self._actings:
            acting = Acting(self.transitions, [own for own in self.effects if own.action in key])
            self._actings[key] = acting, Program(self.prompt(acting.roots), self.transitions.fixed)
        acting, program = self._actings[key]
        values = program(self.given(program.needs, known, vector))
        if checked:
            acting.check(values, vector, float(known[TIME]))
        variables = np.array([known[leaf("variable", name)] for name in self.model.variables])
        with np.errstate(all="ignore"):
            following = acting.numbers(values, vector, self._evaluator(vector, known))
        return following, acting.variables(values, variables)

    def _courses(self, steps: int) -> Known:
        times = np.arange(steps + 1) * self.model.step
        courses = {name: inputs.course(self.model, name, times) for name in self.model.inputs}
        for name, values in courses.items():
            inputs.require_cover(name, values[:-1], times[:-1])
        return {leaf("input", name): values for name, values in courses.items()}

    def given(self, needs: Sequence[Expr], known: Known, vector: Floats) -> dict[Expr, Value]:
        """The value of each leaf: as known, or else read from the population."""
        return {
            n: known[n] if n in known else self.layout.population_value(n, vector) for n in needs
        }

    def first_lags(self, known: Known, vector: Floats) -> dict[Expr, Value]:
        """For the first step: everything has its initial value, and nothing has flowed."""
        found: dict[Expr, Value] = {}
        for node in self.lags:
            program = Program([node.args[0]], self.transitions.fixed)
            still = {need: np.float64(0) for need in program.needs if need.op in FLOWS}
            (found[node],) = program(self.given(program.needs, {**found, **known, **still}, vector))
        return found

    def _evaluator(self, vector: Floats, known: Known) -> Evaluate:
        def evaluate(roots: Sequence[Expr], extra: Known | None) -> list[Value]:
            program = Program(self.prompt(roots), {**self.transitions.fixed, **(extra or {})})
            return program(self.given(program.needs, known, vector))

        return evaluate

    def advance(self, vector: Floats, known: Known, checked: bool = True) -> Step:
        """One step, from the state just after any actions."""
        transitions = self.transitions
        evaluate = self._evaluator(vector, known)
        values = self._rates(self.given(self._rates.needs, known, vector))
        terms, sources = len(transitions.terms), len(transitions.immigrants)
        if checked:
            when = f" at t = {float(known[TIME]):g}"
            found = check_limits(self.layout, self.limits, values[terms + sources :], vector, when)
            self.notices += [notice for notice in found if notice not in self.notices]
        with np.errstate(all="ignore"):
            following = self.movement.move(vector, values[:terms], evaluate)
        immigration: dict[str, Floats] = {}
        for immigrants, number in zip(transitions.immigrants, values[terms:], strict=False):
            arriving = number * transitions.entrants(immigrants, evaluate)
            immigration[immigrants.target] = immigration.get(immigrants.target, 0) + arriving
            following += arriving

        needs = self._after.needs
        flows = {node: self._flow(node, vector, immigration) for node in needs if node.op in FLOWS}
        after = np.array(self._after(self.given(needs, {**known, **flows}, vector)), dtype=float)
        variables, both = len(self.model.variables), len(self.after)
        return Step(following, after[:variables], after[variables:both], after[both:])

    def _flow(self, node: Expr, vector: Floats, immigration: Mapping[str, Floats]) -> Value:
        """A stage's entries or deaths during the step that starts now. Deaths are whoever did not
        arrive anywhere, which takes in those lost by eviction."""
        stage, moved = (
            node.value,
            zip(self.transitions.terms, self.movement.by_term(), strict=False),
        )
        if node.op == "deaths":
            alive = sum(n for term, n in moved if term.part is Kind.MOVE and term.origin == stage)
            return vector[self.layout.span(stage)].sum() - alive
        entered = sum(n for term, n in moved if term.outcome.is_entry and term.target == stage)
        return entered + np.sum(immigration.get(stage, 0.0))
