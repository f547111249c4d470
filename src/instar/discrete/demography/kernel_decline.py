"""Growth on a mesh when survival alone may set it.

A node at which a trait stays put is a loop of its own, whose survival is an eigenvalue whether or
not anyone gets there. Such nodes are left out, so that the ends of a range do not set lambda.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from instar.arrays import Floats, Mask
from instar.discrete.demography.structure import slow_tail_notice
from instar.discrete.projection.matrix import SteadyRates
from instar.discrete.stepping.stepper import initial_vector
from instar.environment import laws
from instar.errors import InputError, Notice, listing
from instar.expressions import distributions
from instar.expressions.trees import Expr, find, walk
from instar.lifecycle.fates import Kind
from instar.numerics.linear.operators import Growth, spectrum_of

_NEGLIGIBLE = 1e-6
"""As a share of the stable population, of its reproductive value, or of lambda."""


def kernel_growth(rates: SteadyRates) -> Growth:
    matrix = rates.projection.matrix
    growth = spectrum_of(matrix)
    if not _may_be_survival(growth, rates):
        return growth
    reached = _reached(rates)
    if growth.right[~reached].sum() < _NEGLIGIBLE:
        return growth
    return spectrum_of(matrix.columns_scaled(reached * 1.0))


def _may_be_survival(growth: Growth, rates: SteadyRates) -> bool:
    best = rates.projection.parts[Kind.MOVE].column_sums().max()
    return 0 < growth.root <= best * (1 + _NEGLIGIBLE)


def _closure(classes: Mask, step: Callable[[Floats], Floats]) -> Mask:
    """These classes, and all that repeated steps lead to."""
    latest = classes
    while latest.any() and not classes.all():
        latest = (step(latest * 1.0) > 0) & ~classes
        classes = classes | latest
    return classes


def _reached(rates: SteadyRates) -> Mask:
    """The classes in which someone can be. A stage that nobody enters may be started anywhere."""
    layout = rates.layout
    step = rates.projection.matrix.__matmul__
    starts = np.zeros(layout.size, dtype=bool)
    for name, life in rates.transitions.lives.items():
        arrivals = [term.arrival for term in rates.transitions.terms if term.target == name]
        is_spread = any(all(_has_tails(rates, value) for value in own) for own in arrivals)
        starts[layout.span(name)] = is_spread or not life.state
    if starts.all():
        return starts
    starts |= rates.projection.births.row_sums() > 0
    with contextlib.suppress(InputError):  # founders may rest on what is known only in a run
        starts |= initial_vector(rates.transitions) > 0
    reached = _closure(starts, step)
    return _closure(reached | (layout.totals(reached * 1.0) == 0)[layout.stage_of], step)


def _has_tails(rates: SteadyRates, value: Expr) -> bool:
    """Whether an arrival can be anywhere, although far out its chance rounds to 0."""
    value = laws.chosen(value, lambda node: rates.evaluate([node], None)[0])
    if value.op != "draw" or value.value[0] in ("pdf", "choice", "uniform", "beta"):
        return False
    if distributions.changes(value) or find([value], "new"):
        return False
    arguments = distributions.arguments(value)
    spreads = [arguments[name] for name in ("sd", "sdlog") if name in arguments]
    return all(np.all(spread > 0) for spread in rates.evaluate(spreads, None))


def decline_notices(growth: Growth, rates: SteadyRates) -> list[Notice]:
    projection = rates.projection
    if growth.root > 1 + _NEGLIGIBLE or not _may_be_survival(growth, rates):
        return []
    renewing = _closure(projection.births.row_sums() > 0, projection.matrix.__matmul__)
    renewing &= _closure(projection.births.column_sums() > 0, projection.matrix.left)
    if renewing.all() or not renewing.any():
        return []
    breeding = spectrum_of(projection.matrix.columns_scaled(renewing * 1.0)).root
    if breeding > growth.root * (1 - _NEGLIGIBLE):
        return []
    return [slow_tail_notice(listing(_leading_stages(growth, rates)), "lambda", breeding)]


def _leading_stages(growth: Growth, rates: SteadyRates) -> list[str]:
    worth = rates.layout.by_stage(rates.layout.totals(growth.left * growth.right))
    return [name for name, share in worth.items() if share > _NEGLIGIBLE]


def sorting_stage(growth: Growth, rates: SteadyRates) -> str | None:
    """A stage that sets lambda by the survival of ever fewer kinds: those with the safest values of
    a trait that is drawn on entry and then stays put. That decline is not simply exponential."""
    if not _may_be_survival(growth, rates):
        return None
    renewal = growth.left @ (rates.projection.births @ growth.right)
    if renewal > _NEGLIGIBLE * growth.root:
        return None
    for name in _leading_stages(growth, rates):
        entering = [term for term in rates.transitions.terms if term.target == name]
        staying = [term for term in entering if term.origin == name and term.part is Kind.MOVE]
        for axis, trait in enumerate(rates.transitions.lives[name].state):
            stays_put = all(term.arrival[axis] is trait.leaf for term in staying)
            is_drawn = any(term.arrival[axis].op == "draw" for term in entering)
            if stays_put and is_drawn and trait.leaf in walk(term.rate for term in staying):
                return name
    return None
