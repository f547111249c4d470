"""Projecting a population forward, one census at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from instar.discrete.transitions import Transitions
from instar.discrete.validity import check_limits, check_survival
from instar.errors import ComputationError, InputError, Notice, located
from instar.model.entries import Floats, accumulate
from instar.model.environment import is_random
from instar.model.expression import TIME, Expr, find, fold, leaf
from instar.model.matrix import MatrixStages
from instar.model.model import Model
from instar.rates import inputs
from instar.rates.evaluate import Program, constant, evaluate
from instar.rates.operations import Value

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
                    vector[layout.span(name)] += amount
                    continue
                for row, share in transitions.entrants(name, group.arrival):
                    vector[row] += amount * evaluate(share, transitions.fixed)
    return vector


class Stepper:
    """The deterministic map from one census to the next."""

    def __init__(self, model: Model) -> None:
        self.model, self.transitions = model, Transitions(model)
        transitions, scope = self.transitions, self.transitions.scope
        self.layout = transitions.layout
        self.notices: list[Notice] = []
        self.defines = scope.population_defines()
        self._immigrants = list(self._immigration())
        limits = self._prompt([limit.value for limit in transitions.limits])
        self._limits = [
            limit._replace(value=value)
            for limit, value in zip(transitions.limits, limits, strict=True)
        ]
        arrivals = self._prompt([rate for _, rate in self._immigrants])
        rates = self._prompt(transitions.rates)
        self._drop_settled_limits()
        self._rates = Program(
            [*rates, *arrivals, *(x.value for x in self._limits)], transitions.fixed
        )
        if any(node.op in _FLOWS for node in self._rates.needs):
            cause = "entries() and deaths() follow from the rates, so a rate cannot use them"
            raise InputError("stages", cause, "Name the flow in [define], and use lag(name, 1).")
        updates = [scope.bind(v.update) for v in model.variables.values() if v.update is not None]
        after = self._prompt([*updates, *self.defines.values()])
        self._lags = {
            node: self._lag_steps(node) for node in find([*rates, *arrivals, *after], "lag")
        }
        self._after = Program([*after, *(node.args[0] for node in self._lags)], transitions.fixed)
        self._index_entries()

    def _immigration(self) -> Iterator[tuple[int, Expr]]:
        for name, stage in self.transitions.stages.items():
            if stage.immigration is not None:
                rate = self.transitions.scope.bind(stage.immigration.rate)
                with located(f"stages.{name}.immigration"):
                    entrants = self.transitions.entrants(name, stage.immigration.arrival)
                yield from ((row, rate * share) for row, share in entrants)

    def _lag_steps(self, node: Expr) -> int:
        program = Program([node.args[1]], self.transitions.fixed)
        steps = np.nan if program.needs else float(program({})[0])
        if not (0 <= steps < 1e9 and abs(steps - round(steps)) < 1e-9):
            raise InputError("lag()", f"its length is {steps:g}", "Give a whole number of steps.")
        return round(steps)

    def _prompt(self, roots: Sequence[Expr]) -> list[Expr]:
        """The expressions with lags of zero removed."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            now = node.op == "lag" and self._lag_steps(node) == 0
            return args[0] if now else Expr(node.op, args, node.value)

        results = fold(roots, visit)
        return [results[root] for root in roots]

    def _drop_settled_limits(self) -> None:
        """Check once the rates that never change, and keep the rest for each step."""
        changing = {}
        for limit in self._limits:
            program = Program([limit.value], self.transitions.fixed)
            if program.needs:
                changing[limit.value, limit.stage, np.array(limit.most).tobytes()] = limit
            else:
                self.notices += check_limits(self.transitions, [limit], program({}))
        self._limits = list(changing.values())

    def _index_entries(self) -> None:
        """Lay all terms end to end, so that a step is one gather and one scatter."""
        transitions, given = self.transitions, self.transitions.given_parts
        pieces = [(t.part, t.rows, transitions.columns(t)) for t in transitions.terms]
        self._values = np.zeros(sum(len(rows) for _, rows, _ in pieces))
        if given is not None:
            self.notices += check_survival(self.layout, given["survival"].column_sums())
            pieces = [(part, entries.rows, entries.columns) for part, entries in given.items()]
            self._values = np.concatenate([entries.values for entries in given.values()])
        nothing = np.zeros(0, dtype=np.intp)
        self._rows = np.concatenate([nothing, *(rows for _, rows, _ in pieces)])
        self._columns = np.concatenate([nothing, *(columns for _, _, columns in pieces)])
        lengths = [len(rows) for _, rows, _ in pieces]
        self._ends = np.cumsum([0, *lengths]).tolist()
        self._surviving = np.repeat([part == "survival" for part, _, _ in pieces], lengths) == 1
        unsplit = any(part == "unsplit" and len(rows) for part, rows, _ in pieces)
        if unsplit and any(node.op in _FLOWS for node in self._after.needs):
            cause = "entries() and deaths() need survival and reproduction apart"
            raise InputError("define", cause, "Use becomes and produces, not contributes.")

    def run(self, steps: int, vector: Floats) -> Iterator[Census]:
        """The censuses 0 to `steps`. It stops early if the numbers overflow."""
        model = self.model
        variables = np.array([constant(model, v.initial) for v in model.variables.values()])
        courses = self._courses(steps)
        history: dict[Expr, list[Value]] = {}
        for step in range(steps + 1):
            known = {leaf("input", name): values[step] for name, values in courses.items()}
            known |= {
                leaf("variable", n): x for n, x in zip(model.variables, variables, strict=True)
            }
            known[TIME] = np.float64(step * model.step)
            look_up = self._reader(known, vector)
            if step == 0:
                self._start_history(history, known, look_up)
            known |= {node: past[max(step - self._lags[node], 0)] for node, past in history.items()}
            following, after = self._advance(vector, look_up, last=step == steps)
            updates, defines, sources = np.split(
                np.array(after, dtype=float), [len(variables), len(variables) + len(self.defines)]
            )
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

    def _courses(self, steps: int) -> dict[str, Floats]:
        times = np.arange(steps + 1) * self.model.step
        courses = {}
        for name, source in self.model.inputs.items():
            if is_random(source):
                cause = "this version simulates only inputs that involve no chance"
                raise InputError(f"inputs.{name}", cause, "Use analyze, which takes their means.")
            courses[name] = inputs.course(self.model, name, times)
            inputs.require_cover(name, courses[name][:-1], times[:-1])
        return courses

    def _reader(self, known: dict[Expr, Value], vector: Floats) -> Callable[[Expr], Value]:
        return lambda node: (
            known[node] if node in known else self.layout.population_value(node, vector)
        )

    def _start_history(
        self,
        history: dict[Expr, list[Value]],
        known: dict[Expr, Value],
        look_up: Callable[[Expr], Value],
    ) -> None:
        """Before t = 0 everything has its initial value, and nothing flows."""
        for node in self._lags:
            program = Program([node.args[0]], self.transitions.fixed)
            given = {n: np.float64(0) if n.op in _FLOWS else look_up(n) for n in program.needs}
            known[node] = program(given)[0]
            history[node] = [known[node]]

    def _advance(
        self, vector: Floats, look_up: Callable[[Expr], Value], last: bool
    ) -> tuple[Floats, list[Value]]:
        transitions, count = self.transitions, len(self.transitions.terms)
        values = self._rates({node: look_up(node) for node in self._rates.needs})
        arrivals = np.array(values[count : count + len(self._immigrants)])
        if not last:
            self._check(vector, arrivals, values[count + len(arrivals) :], float(look_up(TIME)))
        for term, value, start in zip(transitions.terms, values, self._ends, strict=False):
            picked = (
                value
                if np.ndim(value) == 0
                else transitions.spread(term.origin, value)[term.picked]
            )
            self._values[start : start + len(term.rows)] = picked
        origins = vector[self._columns]
        with np.errstate(all="ignore"):
            moved = np.where(origins == 0, 0.0, np.maximum(self._values, 0) * origins)
            following = accumulate(self._rows, moved, self.layout.size)
        for (row, _), amount in zip(self._immigrants, arrivals, strict=True):
            following[row] += amount
        given = {
            node: self._flow(node, vector, moved, arrivals) if node.op in _FLOWS else look_up(node)
            for node in self._after.needs
        }
        return following, self._after(given)

    def _check(self, vector: Floats, arrivals: Floats, limits: list[Value], time: float) -> None:
        when = f" at t = {time:g}"
        found = check_limits(self.transitions, self._limits, limits, vector, when)
        self.notices += [notice for notice in found if notice not in self.notices]
        for (row, _), amount in zip(self._immigrants, arrivals, strict=True):
            if not amount >= 0:
                place = f"stages.{self.layout.names[self.layout.stage_of[row]]}.immigration{when}"
                raise InputError(place, f"it is {amount:g}", "Arrivals must be 0 or more.")

    def _flow(self, node: Expr, vector: Floats, moved: Floats, arrivals: Floats) -> Value:
        """A stage's entries or deaths during the step that starts now."""
        stage_of, stage = self.layout.stage_of, self.layout.position[node.value]
        survivors = self._surviving & (stage_of[self._columns] == stage)
        if node.op == "deaths":
            return vector[self.layout.span(node.value)].sum() - moved[survivors].sum()
        immigrant = [stage_of[row] == stage for row, _ in self._immigrants]
        return moved[(stage_of[self._rows] == stage) & ~survivors].sum() + arrivals[immigrant].sum()
