"""The life cycle of a rare population in an unchanging environment."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice
from instar.evaluation.evaluate import (
    Known,
    Program,
    check_distributions,
    evaluate,
    parameter_values,
)
from instar.expressions.trees import TIME, Expr, fold, leaf, number, substitute, walk
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle import steady
from instar.lifecycle.interpret import Part, Structure
from instar.model.model import Model, scope_of


def trait_range(part: Part, position: int, known: Known) -> tuple[float, float]:
    trait = part.traits[position]
    low, high = (float(evaluate(end, known)) for end in (trait.low, trait.high))
    if not high >= low:
        raise InputError(
            f"stages.{part.name}.duration", f"it is {high:g}", "Give a number, 0 or more."
        )
    return low, high


def check_rates(part: Part, known: Known) -> None:
    """Refuse rates that are negative or not numbers, at the traits that `known` holds."""
    for place, value in zip(part.checks, Program(part.checks.values(), known)({}), strict=True):
        if not np.all((value >= -1e-9) & (value < np.inf)):
            worst = np.ravel(value)[np.argmin(np.where(np.isfinite(value), value, -np.inf))]
            raise InputError(place, f"it is {worst:.6g}", "Rates must be finite, and 0 or more.")


def check_constant_rates(model: Model) -> None:
    """Refuse what is wrong whatever happens in a run."""
    known = parameter_values(model)
    for part in scope_of(model).remember(Structure, model).parts.values():
        constant = {
            place: rate for place, rate in part.checks.items() if not Program([rate], known).needs
        }
        constant |= {entry.place: entry.rate for entry in part.founders}
        check_rates(part._replace(checks=constant), known)
        for position in range(len(part.traits)):
            trait_range(part, position, known)


class Rare:
    """`parts` have rates that depend only on parameters and on an individual's own traits."""

    def __init__(self, model: Model, at: float | None = None) -> None:
        check_distributions(model)
        self.model, self._at, self._written = (
            model,
            at,
            scope_of(model).remember(Structure, model).parts,
        )
        rates = [rate for part in self._written.values() for rate in part.rates()]
        self._crowded = any(node.op in POPULATION for node in walk(rates))
        self.notices = steady.low_density_assumptions(
            model, rates, self._crowded
        ) + steady.assumptions(model, rates, at)
        if any(part.immigration for part in self._written.values()):
            self.notices.append(Notice("no_immigration", "Immigration is left out."))
        self._crowds: dict[Expr, Expr] = {}
        self._rates = [self._held(rate) for rate in rates]

    def _held(self, root: Expr) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op in POPULATION:
                return self._crowds.setdefault(node, leaf("crowd", len(self._crowds)))
            return Expr(node.op, args, node.value) if args else node

        (root,) = steady.steady(self.model, [root], self._at)
        root = substitute(root, steady.initial_variables(self.model, scope_of(self.model).bind))
        return fold([root], visit, opaque=("total",))[root]

    @cached_property
    def _across_traits(self) -> Program:
        known = parameter_values(self.model)
        for part in self._written.values():
            for position, trait in enumerate(part.traits):
                low, high = trait_range(part, position, known)
                known[trait.leaf] = low + min(high - low, 1e3) * np.linspace(0.03, 0.97, 9)
        return Program(self._rates, known)

    def _place(self, time: float, density: float, mix: int) -> dict[Expr, float]:
        return {TIME: time, steady.MIX: mix} | {
            c: density * (1 + mix * math.sqrt(c.value)) for c in self._crowds.values()
        }

    def sample(self, time: float, density: float = 1e-6, mix: int = 0) -> Floats:
        """All the rates, at a few values of the traits."""
        given = {node: np.float64(value) for node, value in self._place(time, density, mix).items()}
        return np.concatenate([np.ravel(value) for value in self._across_traits(given)])

    def parts(self) -> dict[str, Part]:
        point = steady.limit_point(self._rates, self.sample, self._at, self._crowded)

        def fixed(root: Expr) -> Expr:
            root = self._held(root)
            return substitute(
                root, {node: number(value) for node, value in self._place(*point, 0).items()}
            )

        return {name: part.rewritten(fixed) for name, part in self._written.items()}
