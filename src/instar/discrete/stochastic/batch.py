"""Expected numbers for many populations at once, each with its own weather and parameters.

A population is a row. Rows whose arrivals are alike, such as those on the same weather, share one
kernel, which is what costs most to work out.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints
from instar.discrete.kernels.mesh_transitions import MeshTransitions
from instar.discrete.projection.transitions import Evaluate, Term
from instar.discrete.projection.validity import check_limits
from instar.discrete.stepping.stepper import Stepper
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.operations import OPERATIONS, Value
from instar.expressions.trees import TIME, Expr, find, fold, leaf, substitute, walk
from instar.lifecycle.fates import Kind
from instar.numerics.linear.blocks import Block

_MOST_KERNELS_KEPT = 64


@functools.lru_cache(maxsize=1024)
def _with_sums_as_leaves(root: Expr) -> Expr:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "total":
            return leaf("sum", node)
        return Expr(node.op, args, node.value) if args else node

    return fold([root], visit, opaque=("total", "lag"))[root]


class Batch:
    """What stays the same from step to step. The parameters that `vary` have a column of values."""

    def __init__(self, stepper: Stepper, vary: Known) -> None:
        self.stepper = stepper
        self.transitions = transitions = stepper.transitions
        self.layout = stepper.layout
        self.vary = vary
        self._fixed = {
            # `self` has an axis of its own, ahead of the rows.
            node: value[..., None] if node.op == "own" else value
            for node, value in transitions.fixed.items()
            if node not in vary
        }
        self._programs: dict[tuple[Expr, ...], Program] = {}
        self.rates = tuple(transitions.rates)
        self.moves = [
            (_KernelMove if isinstance(transitions, MeshTransitions) else _ClassMove)(self, term)
            for term in transitions.terms
        ]
        self.kernels: dict[Any, list[tuple[Any, ...]]] = {}

    def flat(self, roots: Sequence[Expr]) -> list[Expr]:
        return [_with_sums_as_leaves(root) for root in self.stepper.prompt(roots)]

    def program(self, roots: tuple[Expr, ...]) -> Program:
        if roots not in self._programs:
            self._programs[roots] = Program(self.flat(roots), self._fixed)
        return self._programs[roots]


class Moment:
    """One census. `known` has the time, and columns for the inputs, variables and lags."""

    def __init__(self, batch: Batch, numbers: Floats, known: Known) -> None:
        self.batch = batch
        self.numbers = numbers
        self.known = {**batch.vary, **known}
        self._flows: list[tuple[Term, Floats]] = []
        self._immigrants: list[tuple[str, Floats]] = []

    def values(self, roots: tuple[Expr, ...]) -> list[Value]:
        program = self.batch.program(roots)
        return program({need: self.reading(need) for need in program.needs})

    def columns(self, roots: tuple[Expr, ...]) -> list[Floats]:
        """Of population-level expressions."""
        return [value + np.zeros((len(self.numbers), 1)) for value in self.values(roots)]

    def reading(self, node: Expr) -> Value:
        if node not in self.known:
            self.known[node] = self._read(node)
        return self.known[node]

    def _in_stage(self, name: str) -> Floats:
        return self.numbers[:, self.batch.layout.span(name)]

    def _read(self, node: Expr) -> Floats:
        if node.op == "count":
            return self._in_stage(node.value).sum(axis=1, keepdims=True)
        if node.op == "sum":
            (weight,) = self.values(node.value.args[:1])
            total = OPERATIONS["total"](weight, self._in_stage(node.value.value))
            return total.T if total.ndim == 2 else total[:, None]
        if node.op == "density":
            return np.array([self.batch.layout.population_value(node, row) for row in self.numbers])
        return self._flow(node.op, node.value)

    def _flow(self, op: str, stage: str) -> Floats:
        """Entries or deaths, once the step has been taken."""
        found = np.zeros((len(self.numbers), 1))
        if op == "deaths":
            alive = (n for t, n in self._flows if t.part is Kind.MOVE and t.origin == stage)
            return self.reading(leaf("count", stage)) - sum(alive, found)
        entered = [n for term, n in self._flows if term.outcome.is_entry and term.target == stage]
        return sum([*entered, *(n for name, n in self._immigrants if name == stage)], found)

    def of_row(self, row: int) -> Evaluate:
        """Values as the engines for one population have them."""

        def evaluate(roots: Sequence[Expr], extra: Known | None) -> list[Value]:
            fixed = {**self.batch.transitions.fixed, **(extra or {})}
            fixed |= {node: column[row, 0] for node, column in self.batch.vary.items()}
            program = Program(self.batch.flat(roots), fixed)
            return program({need: _row_of(self.reading(need), row) for need in program.needs})

        return evaluate

    def following(self) -> Floats:
        batch = self.batch
        found = np.zeros_like(self.numbers)
        for move, rate in zip(batch.moves, self.values(batch.rates), strict=True):
            origins = self._in_stage(move.term.origin)
            flows = np.where(origins == 0, 0.0, np.maximum(rate, 0) * origins)
            self._flows.append((move.term, move.land(flows, found, self)))
        for immigrants in batch.transitions.immigrants:
            (number,) = self.columns((immigrants.amount,))
            if number.any():
                is_alike = not batch.program(_parts(immigrants.arrival)).needs
                rows = [0] if is_alike else range(len(found))
                where = [batch.transitions.entrants(immigrants, self.of_row(row)) for row in rows]
                found += number * where
                self._immigrants.append((immigrants.target, number * np.sum(where, 1)[:, None]))
        return found

    def check(self, rows: Ints, everything: bool) -> None:
        """Refuse impossible rates in these rows: those that change, or `everything`."""
        limits = self.batch.transitions.limits if everything else self.batch.stepper.limits
        values = self.values(tuple(limit.value for limit in limits))
        for limit, value in zip(limits, values, strict=True):
            broken = ~limit.with_rounding.holds(value + np.zeros((len(self.numbers), 1)))
            if limit.stage:
                broken = broken & (self._in_stage(limit.stage) != 0)
            for row in rows[broken[rows].any(axis=1)][:1]:
                own = self.of_row(row)([limit.value], None)
                when = f" at t = {float(self.known[TIME]):g}"
                check_limits(self.batch.layout, [limit], own, self.numbers[row], when)


def _row_of(value: Value, row: int) -> Value:
    if np.ndim(value) < 2:
        return value
    return value[row, 0] if value.shape[1] == 1 else value[row]


def _parts(arrival: Sequence[Expr]) -> tuple[Expr, ...]:
    """The leaves and sums that an arrival reads."""
    nodes = walk(arrival, opaque=("total", "lag"))
    return tuple(n for n in nodes if n.op in ("total", "lag") or not (n.args or n.op == "new"))


class _ClassMove:
    """A term between classes of age."""

    def __init__(self, batch: Batch, term: Term) -> None:
        self.term = term
        order = np.argsort(term.rows, kind="stable")
        self._origins = term.picked[order]
        self._targets, self._starts = np.unique(term.rows[order], return_index=True)

    def land(self, flows: Floats, following: Floats, moment: Moment) -> Floats:
        """Add the flows, by row and class of origin, to the next census. Gives how many arrive."""
        flows = flows[:, self._origins]
        if len(self._targets):
            following[:, self._targets] += np.add.reduceat(flows, self._starts, axis=1)
        return flows.sum(axis=1, keepdims=True)


class _KernelMove:
    """The same on a mesh."""

    def __init__(self, batch: Batch, term: Term) -> None:
        transitions = batch.transitions
        assert isinstance(transitions, MeshTransitions)
        self.term = term
        self._batch = batch
        self._transitions = transitions
        self._first = batch.layout.span(term.origin).start
        self._needs = batch.program(_parts(term.arrival)).needs
        self._blocks: list[Block] = []
        # A mutant's kernel is its resident's, but for the name of its stage.
        unnamed = {n: leaf("trait", ("", n.value[1])) for n in find(term.arrival, "trait")}
        axes = [batch.layout.axes(name).values() for name in (term.origin, term.target)]
        self._kind = (
            tuple(substitute(value, unnamed) for value in term.arrival),
            transitions.lives[term.target].eviction,
            term.picked.tobytes(),
            *(points.tobytes() for own in axes for points in own),
        )

    def _alike(self, moment: Moment) -> Iterator[tuple[bytes, Any]]:
        """The rows that arrive in the same way, and the values that decide it."""
        if not self._needs:
            yield b"", slice(None)
            return
        column = np.zeros((len(moment.numbers), 1))
        values = np.hstack([moment.reading(need) + column for need in self._needs])
        rows: dict[bytes, list[int]] = {}
        for row, own in enumerate(values):
            rows.setdefault(own.tobytes(), []).append(row)
        yield from rows.items()

    def _kernel(self, key: bytes, moment: Moment, row: int) -> list[Block]:
        kept = self._batch.kernels
        if not self._blocks or (self._kind, key) not in kept:
            if len(kept) > _MOST_KERNELS_KEPT + len(self._batch.moves):
                kept.clear()
            pairs = self._transitions.blocks(self.term, np.float64(1), moment.of_row(row))
            self._blocks = [block for block, _ in pairs]
            kept[self._kind, key] = [block.factors for block in self._blocks]
        factors = kept[self._kind, key]
        return [old._replace(factors=own) for old, own in zip(self._blocks, factors, strict=True)]

    def land(self, flows: Floats, following: Floats, moment: Moment) -> Floats:
        arrived = np.zeros((len(flows), 1))
        for key, rows in self._alike(moment):
            for block in self._kernel(key, moment, rows[0] if key else 0):
                leaving = flows[rows][:, block.columns - self._first]
                landed = block.land(leaving.reshape(-1, leaving.shape[2]))
                landed = landed.reshape(*leaving.shape[:2], -1)
                for group, start in enumerate(block.starts.tolist()):
                    following[rows, start : start + block.cells] += landed[:, group]
                arrived[rows, 0] += landed.sum(axis=(1, 2))
        return arrived
