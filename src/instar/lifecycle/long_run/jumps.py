"""Rates that jump when the population or a variable passes a threshold.

The same model is given with each such condition held true or false, or with a ramp in its place.
Either keeps every stage, variable and lag, so that a state of one is a state of the others.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from instar.evaluation.derivative import CORNERS
from instar.evaluation.switches import is_ordering
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, find, fold, times, walk
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle.interpret import all_roots, life_cycle, reinterpreted
from instar.model.model import Model

_PERSONAL = ("trait", "own", "density", "draw", "new")
SUMS = ("total", "ending", "lag")
"""They are one number for the population, although they read traits."""
_STAIRS = {"floor": 0.0, "floordiv": 0.0, "round": 0.5, "ceil": 1.0}
"""Each is the floor of its argument plus this."""
_WIDEST_STAIR = 0.02
"""A wider ramp would not be over before the next began."""
_OFF_THE_RAMP = 12
"""In widths: a ramp is within 1e-5 of its end here."""


def conditions(model: Model) -> list[Expr]:
    """The comparisons that read the state and are the same for every individual."""
    return [node for node in walk(all_roots(model)) if is_ordering(node) and _is_shared(node)]


def _stairs(model: Model) -> list[Expr]:
    """The same for rounding, except where it picks from an array."""
    roots = all_roots(model)
    picking = set(walk(node.args[1] for node in find(roots, "index")))
    return [node for node in find(roots, *_STAIRS) if node not in picking and _is_shared(node)]


def has_jumps(model: Model) -> bool:
    return bool(conditions(model) or _stairs(model))


def is_smooth(model: Model) -> bool:
    """Whether no rate has a jump or a corner at some state of the population or the variables."""
    # A choice is smooth if its condition is, whatever the things that it chooses between read.
    rough = find(all_roots(model), *(CORNERS - {"if"}))
    return not find(rough, *POPULATION, "variable")


def _is_shared(node: Expr) -> bool:
    is_personal = find([node], "own") or any(n.op in _PERSONAL for n in walk([node], opaque=SUMS))
    return bool(find([node], *POPULATION, "variable")) and not is_personal


def on_sides(model: Model, sides: Mapping[Expr, bool]) -> Model:
    """With each of these conditions held."""
    # The condition stays in the expression, since it may be all that reads a lag.
    return _weighted(model, {node: call("mul", node, 0) + side for node, side in sides.items()})


def with_ramps(model: Model, width: float, typical: float, keeps_ties: bool = False) -> Model:
    """`width` is relative to what is compared, or in a comparison with zero to `typical`.

    If it `keeps_ties`, each ramp is moved to one side, so that a run that starts exactly on a
    threshold has the rates that were written for it.
    """
    ramps = {node: _ramp(node, width, typical, keeps_ties) for node in conditions(model)}
    stairs = {node: _stair(node, min(width, _WIDEST_STAIR), keeps_ties) for node in _stairs(model)}
    return _weighted(model, ramps | stairs)


def _stair(node: Expr, width: float, keeps_ties: bool) -> Expr:
    value = node.args[0] / node.args[1] if node.op == "floordiv" else node.args[0]
    value += _STAIRS[node.op]
    nearest = call("round", value)
    tie = keeps_ties * (-_OFF_THE_RAMP if node.op == "ceil" else _OFF_THE_RAMP)
    return nearest - 1 + call("logistic", (value - nearest) / width + tie)


def _ramp(condition: Expr, width: float, typical: float, keeps_ties: bool) -> Expr:
    larger, smaller = condition.args[:: 1 if condition.op in ("gt", "ge") else -1]
    terms = [term for side in condition.args for term in _terms(side) if term is not ZERO]
    if len(terms) == 1:
        # This is a stock that runs out, so the whole ramp lies above zero.
        stock = call("max", larger if smaller is ZERO else smaller, 0)
        left = stock / (stock + width * typical)
        return left if smaller is ZERO else ONE - left
    size = call("sqrt", add_up(term * term for term in terms))
    place = (larger - smaller) / (size * width + 1e-300)
    if keeps_ties:
        place += _OFF_THE_RAMP if condition.op in ("ge", "le") else -_OFF_THE_RAMP
    return call("logistic", place)


def _terms(root: Expr) -> Iterator[Expr]:
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if node.op in ("add", "sub", "neg"):
            waiting += node.args
        else:
            yield node


def _weighted(model: Model, weights: Mapping[Expr, Expr]) -> Model:
    cycle = life_cycle(model).rewritten(lambda root: with_weights(root, weights))
    return reinterpreted(model, cycle)


def with_weights(root: Expr, weights: Mapping[Expr, Expr], opaque: Collection[str] = ()) -> Expr:
    """A condition is a weight from 0 to 1, and what it chooses between is mixed accordingly."""

    def is_logic_of_weights(node: Expr, args: list[bool]) -> bool:
        if node.op in ("and", "or", "not"):
            return any(args)
        return is_ordering(node) and node in weights

    is_weight = fold([root], is_logic_of_weights)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node in weights:
            return weights[node]
        if node.op in opaque:
            return node
        if node.op == "if" and is_weight[node.args[0]]:
            return times(args[0], args[1]) + times(ONE - args[0], args[2])
        if is_weight[node]:
            a, b = args[0], args[-1]
            return {"and": a * b, "or": a + b - a * b, "not": ONE - a}[node.op]
        return Expr(node.op, args, node.value)

    return fold([root], visit, opaque=opaque)[root]
