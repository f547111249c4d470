"""A model without a state, spelled out class by class, so that one call covers many replicates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.discrete.projection.transitions import Term
from instar.discrete.stepping.stepper import Stepper
from instar.environment.inputs import is_lagged_draw
from instar.errors import InputError
from instar.evaluation.evaluate import evaluate
from instar.evaluation.operations import OPERATIONS
from instar.expressions.trees import (
    ONE,
    TIME,
    ZERO,
    Expr,
    add_up,
    call,
    find,
    fold,
    leaf,
    number,
    product,
)
from instar.numerics.sampling import LITTERS, MOVE, POISSON

MOST_CLASSES = 5_000
ORIGIN, CHANCE, BEGIN, STOP = range(4)
TARGET, RATE, KIND, DISPERSION, IS_NEW = range(5)


class Fates(NamedTuple):
    """A class's `groups` are its events and then all the rest, each with its `outcomes`. Rates are
    rows of the native output, or if negative, places counted from the end of `numbers`."""

    groups: Ints
    outcomes: Ints
    numbers: Floats
    stage_of: Ints


class ReplicatePlan:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.layout, model = stepper, stepper.layout, stepper.model
        transitions, scope = stepper.transitions, stepper.transitions.scope
        if self.layout.size > MOST_CLASSES:
            raise InputError(
                "stages", f"random runs take up to {MOST_CLASSES:,} classes", "Use a longer step."
            )
        self.classes = [leaf("class", i) for i in range(self.layout.size)]
        self._rows: dict[Expr, int] = {}
        self._numbers: list[float] = []
        self._spelled: dict[tuple[Any, ...], Expr] = {}
        self.entries: list[tuple[int, int, Expr]] = []
        """The projection matrix: row, column and rate."""
        self.fates = self._fates()
        self.least = self._least()
        self.rates = [*self._rows, self.least]
        self.draws = [node for node in stepper.lags if is_lagged_draw(model, node)]
        self.lags = [node for node in stepper.lags if node not in self.draws]
        self.inputs = [*(leaf("input", name) for name in model.inputs), *self.draws]
        after = [
            *(scope.bind(v.update) for v in model.variables.values() if v.update),
            *stepper.defines.values(),
        ]
        self.after = [
            self.spell(root)
            for root in (*stepper.prompt(after), *(node.args[0] for node in self.lags))
        ]
        flows = [leaf(op, name) for op in ("entries", "deaths") for name in self.layout.names]
        self.uses_flows = bool(find(self.after, "entries", "deaths"))
        variables = [leaf("variable", name) for name in model.variables]
        lagged = [leaf("lagged", node) for node in (*self.draws, *self.lags)]
        self.columns = (
            *self.classes,
            *variables,
            *self.inputs[: len(model.inputs)],
            *lagged,
            *flows * self.uses_flows,
        )
        self.shared, self.fixed = (TIME,), transitions.fixed

    def spell(
        self,
        root: Expr,
        stage: str | None = None,
        index: int = 0,
        asker: tuple[str | None, int] = (None, 0),
    ) -> Expr:
        """The expression for one class of a stage, with every total written out as a sum."""
        layout = self.layout

        def trait(name: str, which: str, position: int) -> Expr:
            age = layout.ages[name][position]
            return number(age if which == "age" else age / len(layout.ages[name]))

        def visit(node: Expr, args: list[Expr]) -> Expr:
            match node.op:
                case "trait" | "own":
                    return trait(
                        node.value[0], node.value[1], index if node.op == "trait" else asker[1]
                    )
                case "count":
                    return add_up(self.classes[layout.span(node.value)])
                case "total":
                    key = (node, (stage, index) if find([node], "own") else None)
                    if key not in self._spelled:
                        members = enumerate(self.classes[layout.span(node.value)])
                        self._spelled[key] = add_up(
                            product(
                                "times", self.spell(node.args[0], node.value, i, (stage, index)), n
                            )
                            for i, n in members
                        )
                    return self._spelled[key]
                case "density":
                    position = layout.ages[node.value[1]][index] - layout.ages[node.value[0]][0]
                    ages = self.classes[layout.span(node.value[0])]
                    return ages[position] if 0 <= position < len(ages) else ZERO
                case "lag":
                    return leaf("lagged", node)
            return _folded(node, args)

        return fold([root], visit, opaque=("total", "lag"))[root]

    def _rate(self, value: Expr) -> int:
        if value.op == "number":
            self._numbers.append(value.value)
            return -len(self._numbers)
        return self._rows.setdefault(value, len(self._rows))

    def _fates(self) -> Fates:
        layout, transitions, prompt = self.layout, self.stepper.transitions, self.stepper.prompt
        groups: dict[tuple[int, bool, str], tuple[Expr, list[list[int]]]] = {}

        def add(
            column: int,
            row: int,
            rate: Expr,
            kind: int,
            event: str = "",
            chance: Expr = ONE,
            dispersion: Expr = ONE,
        ) -> None:
            if rate is not ZERO:
                self.entries += [(row, column, rate)] * (column >= 0)
                is_new = kind != MOVE or layout.stage_of[row] != layout.stage_of[column]
                outcome = [
                    row,
                    self._rate(
                        _folded(call("div", rate, chance), [rate, chance]) if event else rate
                    ),
                    kind,
                    self._rate(dispersion),
                    int(is_new),
                ]
                groups.setdefault((column, not event, event), (chance, []))[1].append(outcome)

        for term in transitions.terms:
            roots = prompt([term.rate, *self._chance_and_dispersion(term)])
            kind = (
                MOVE
                if term.part == "survival"
                else LITTERS[term.flow.litter if term.flow else "poisson"]
            )
            for position, row in zip(term.picked.tolist(), term.rows.tolist(), strict=True):
                rate, chance, dispersion = (
                    self.spell(root, term.origin, position) for root in roots
                )
                add(
                    layout.span(term.origin).start + position,
                    row,
                    rate,
                    kind,
                    term.event,
                    chance,
                    dispersion,
                )
        for part, entries in (transitions.given_parts or {}).items():
            for row, column, value in zip(
                entries.rows.tolist(),
                entries.columns.tolist(),
                entries.values.tolist(),
                strict=True,
            ):
                add(column, row, number(value), MOVE if part == "survival" else POISSON)
        for name, stage in transitions.stages.items():
            for row, share in (
                transitions.entering_ages(name, stage.immigration.arrival)
                if stage.immigration
                else ()
            ):
                assert stage.immigration is not None
                add(
                    -1,
                    row,
                    self.spell(prompt([transitions.scope.bind(stage.immigration.rate) * share])[0]),
                    POISSON,
                )
        table, outcomes = [], list[list[int]]()
        for (column, is_rest, _), (chance, listed) in sorted(groups.items()):
            table.append(
                [column, self._rate(chance), len(outcomes), len(outcomes) + len(listed), is_rest]
            )
            outcomes += listed
        first, second = (np.array(rows, dtype=np.intp).reshape(-1, 5) for rows in (table, outcomes))
        return Fates(first, second, np.array(self._numbers[::-1]), layout.stage_of)

    def _chance_and_dispersion(self, term: Term) -> list[Expr]:
        transitions = self.stepper.transitions
        written = [
            transitions.stages[term.origin].events[term.event].rate if term.event else None,
            term.flow and term.flow.dispersion,
        ]
        return [transitions.scope.bind(value or ONE, term.origin) for value in written]

    def _least(self) -> Expr:
        """Negative, or not a number, if any rate of an occupied class is impossible."""
        margins = []
        for limit in self.stepper.limits:
            most = np.broadcast_to(
                limit.most, self.layout.sizes[self.layout.position[limit.stage]]
            ) + 0.0101 * (limit.meaning == "survival")
            for position, members in enumerate(self.classes[self.layout.span(limit.stage)]):
                value = self.spell(limit.value, limit.stage, position)
                margin = (
                    value
                    if np.isinf(most[position])
                    else call("min", value, number(most[position]) - value)
                )
                if not (np.isinf(most[position]) and _is_never_negative(value)):
                    margins.append((margin, members))
        occupied: dict[Expr, list[Expr]] = {}
        for margin, members in margins:
            occupied.setdefault(margin, []).append(members)
        return add_up(
            call("if", add_up(members), call("min", margin, 0), 0)
            for margin, members in occupied.items()
        )


def _is_never_negative(value: Expr) -> bool:
    items: Sequence[Expr] = (
        value.args[0].args if value.op == "index" and value.args[0].op == "list" else [value]
    )
    return all(item.op == "number" and item.value >= 0 for item in items)


def _folded(node: Expr, args: list[Expr]) -> Expr:
    """With plain numbers worked out, so that classes with the same rate share it."""
    if node.op == "if" and args[0].op == "number" and args[0].value == args[0].value:
        return args[1] if args[0].value else args[2]
    built = Expr(node.op, args, node.value) if args else node
    if (
        node.op in ("mul", "times")
        and ZERO in args
        and (node.op == "times" or all(a.op == "number" for a in args))
    ):
        return ZERO
    if (
        args
        and node.op in OPERATIONS
        and node.op != "list"
        and all(arg.op == "number" for arg in args)
    ):
        return number(evaluate(built, {}))
    return built
