"""A model without a state, spelled out class by class, so that one call covers many replicates."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from instar import limits
from instar.discrete.projection.transitions import Term
from instar.discrete.stepping.stepper import FLOWS, Stepper
from instar.discrete.stochastic.replicate_records import GROUP, NOWHERE, OUTCOME, FateTable
from instar.environment.inputs import is_lagged_draw
from instar.errors import InputError
from instar.evaluation.folding import folded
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
    times,
)
from instar.lifecycle.fates import Kind, Trigger
from instar.lifecycle.validity import Limit
from instar.numerics.sampling import LITTERS, Draw


class _Arrivals(NamedTuple):
    """A row of the table of outcomes, with its rates still expressions."""

    target: int
    draw: Draw
    amount: Expr
    dispersion: Expr = ONE
    share: Expr = ONE
    is_entry: bool = True


class _Group(NamedTuple):
    origin: int
    chance: Expr | None
    """Of an event. The group of a class's other fates has none."""


class Member(NamedTuple):
    """One class of a stage."""

    stage: str | None = None
    position: int = 0


class ReplicatePlan:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.layout = stepper, stepper.layout
        model = stepper.model
        if self.layout.size > limits.RANDOM_CLASSES:
            cause = f"random runs take up to {limits.RANDOM_CLASSES:,} classes"
            raise InputError("stages", cause, "Use a longer step.")
        self._classes = [leaf("class", i) for i in range(self.layout.size)]
        self._rows: dict[Expr, int] = {}
        self._numbers: dict[float, int] = {}
        self._totals: dict[tuple[Expr, Member | None], Expr] = {}
        self._groups: dict[tuple[int, str], tuple[_Group, list[_Arrivals]]] = {}
        self._begun: set[tuple[int, object]] = set()
        """The shared litters that have their row in the table, by the class of their parents."""
        self.entries: list[tuple[int, int, Expr]] = []
        """The projection matrix: row, column and rate."""
        self._add_outcomes()
        self.fates = self._table()
        self.rates = [*self._rows, self._margin()]

        self.draws = [node for node in stepper.lags if is_lagged_draw(model, node)]
        self.lags = [node for node in stepper.lags if node not in self.draws]
        inputs = [leaf("input", name) for name in model.inputs]
        self.inputs = [*inputs, *self.draws]
        self.after = [
            self.spell(root) for root in (*stepper.after, *(n.args[0] for n in self.lags))
        ]
        self.uses_flows = bool(find(self.after, *FLOWS))
        flows = [leaf(op, name) for op in FLOWS for name in self.layout.names]
        self.shared = (TIME,)
        self.columns = (
            *self._classes,
            *(leaf("variable", name) for name in model.variables),
            *inputs,
            *(leaf("lagged", node) for node in (*self.draws, *self.lags)),
            *(flows if self.uses_flows else ()),
        )

    def spell(self, root: Expr, own: Member = Member(), asker: Member = Member()) -> Expr:  # noqa: B008
        """The expression for one class, with every total written out as a sum."""
        layout = self.layout

        def visit(node: Expr, args: list[Expr]) -> Expr:
            match node.op:
                case "trait" | "own":
                    ages = layout.ages[node.value[0]]
                    age = ages[own.position if node.op == "trait" else asker.position]
                    return number(age if node.value[1] == "age" else age / len(ages))
                case "count":
                    return add_up(self._classes[layout.span(node.value)])
                case "total":
                    return self._total(node, own)
                case "density":
                    stage, asking = node.value
                    position = layout.ages[asking][own.position] - layout.ages[stage][0]
                    members = self._classes[layout.span(stage)]
                    return members[position] if 0 <= position < len(members) else ZERO
                case "lag":
                    return leaf("lagged", node)
            return folded(node, args)

        return fold([root], visit, opaque=("total", "lag"))[root]

    def _total(self, node: Expr, asker: Member) -> Expr:
        key = (node, asker if find([node], "own") else None)
        if key not in self._totals:
            self._totals[key] = add_up(
                times(self.spell(node.args[0], Member(node.value, position), asker), members)
                for position, members in enumerate(self._classes[self.layout.span(node.value)])
            )
        return self._totals[key]

    def _add_outcomes(self) -> None:
        transitions = self.stepper.transitions
        for _, terms in itertools.groupby(transitions.terms, key=lambda term: id(term.outcome)):
            self._add_outcome(list(terms))
        for part, entries in (transitions.given_parts or {}).items():
            stage_of = self.layout.stage_of
            arrays = (entries.rows.tolist(), entries.columns.tolist(), entries.values.tolist())
            for row, column, value in zip(*arrays, strict=True):
                draw = Draw.MOVE if part == Kind.MOVE else Draw.POISSON
                is_entry = part != Kind.MOVE or stage_of[row] != stage_of[column]
                self._others(column).append(_Arrivals(row, draw, number(value), is_entry=is_entry))
                self.entries.append((row, column, number(value)))
        for immigrants in transitions.immigrants:
            for row, share in transitions.entering_ages(immigrants):
                (amount,) = self.stepper.prompt([immigrants.amount * share])
                self._others(NOWHERE).append(_Arrivals(row, Draw.POISSON, self.spell(amount)))

    def _others(self, column: int) -> list[_Arrivals]:
        return self._groups.setdefault((column, ""), (_Group(column, None), []))[1]

    def _add_outcome(self, terms: Sequence[Term]) -> None:
        """There is a term for each age at which the outcome may arrive."""
        origin, fate, outcome = terms[0].origin, terms[0].fate, terms[0].outcome
        # A fate without births needs no group of its own: its moves compete with the others.
        is_event = fate.trigger is Trigger.CHANCE and bool(fate.births)
        draw = LITTERS[outcome.litter] if outcome.is_birth else Draw.MOVE
        # The parts of a Poisson litter are Poisson. Any other is drawn whole, and shared out.
        is_shared = outcome.is_part or (len(terms) > 1 and draw in (Draw.EXACT, Draw.DISPERSED))
        litter = outcome.part_of or id(outcome)
        chance, amount, whole, part, dispersion = self.stepper.prompt(
            [
                fate.rate,
                outcome.amount,
                outcome.litter_drawn.amount,
                outcome.share,
                outcome.dispersion,
            ]
        )
        for term in terms:
            rate, share = self.stepper.prompt([term.rate, term.share])
            for position, row in zip(term.picked.tolist(), term.rows.tolist(), strict=True):
                own, column = Member(origin, position), self.layout.span(origin).start + position
                if (mean := self.spell(rate, own)) is ZERO:
                    continue
                self.entries.append((row, column, mean))
                listed = self._others(column)
                if is_event:
                    group = _Group(column, self.spell(chance, own))
                    listed = self._groups.setdefault((column, fate.place), (group, []))[1]
                    mean = self.spell(amount * share, own)
                arrivals = _Arrivals(
                    row, draw, mean, self.spell(dispersion, own), is_entry=outcome.is_entry
                )
                if is_shared:
                    if (column, litter) not in self._begun:
                        self._begun.add((column, litter))
                        listed.append(
                            arrivals._replace(target=NOWHERE, amount=self.spell(whole, own))
                        )
                    arrivals = arrivals._replace(
                        draw=Draw.PART, share=self.spell(part * share, own)
                    )
                listed.append(arrivals)

    def _table(self) -> FateTable:
        """A class's events come before its other fates, which take whoever is left."""
        groups: list[tuple[int, ...]] = []
        outcomes: list[tuple[int, ...]] = []
        for key in sorted(self._groups, key=lambda key: (key[0], not key[1], key[1])):
            (origin, chance), listed = self._groups[key]
            stop = len(outcomes) + len(listed)
            groups.append(
                (origin, chance is not None, self._index(chance or ONE), len(outcomes), stop)
            )
            for own in listed:
                rates = map(self._index, (own.amount, own.dispersion, own.share))
                outcomes.append((own.target, own.draw, *rates, own.is_entry))
        numbers = np.array(list(self._numbers)[::-1])
        return FateTable(
            np.array(groups, GROUP), np.array(outcomes, OUTCOME), numbers, self.layout.stage_of
        )

    def _index(self, rate: Expr) -> int:
        if rate.op == "number":
            return self._numbers.setdefault(rate.value, -1 - len(self._numbers))
        return self._rows.setdefault(rate, len(self._rows))

    def _margin(self) -> Expr:
        """Negative, or not a number, if any rate of an occupied class is impossible."""
        occupants: dict[Expr, list[Expr]] = {}
        for limit in self.stepper.limits:
            members = self._classes[self.layout.span(limit.stage)] if limit.stage else [ONE]
            for position, count in enumerate(members):
                value = self.spell(limit.value, Member(limit.stage, position))
                if not _always_holds(limit, value):
                    margin = limit.with_rounding._replace(value=value).margin
                    occupants.setdefault(margin, []).append(count)
        return add_up(
            call("if", add_up(counts), call("min", margin, 0), 0)
            for margin, counts in occupants.items()
        )


def _always_holds(limit: Limit, value: Expr) -> bool:
    """For a number, or a pick from a list of numbers such as a set of matrices makes."""
    is_pick = value.op == "index" and value.args[0].op == "list"
    items: Sequence[Any] = value.args[0].args if is_pick else [value]
    return all(item.op == "number" and limit.holds(item.value) for item in items)
