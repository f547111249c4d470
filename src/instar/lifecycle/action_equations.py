"""A model's actions as equations, for people to read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from instar.expressions.latex import name_to_latex, to_latex
from instar.expressions.printing import to_text
from instar.expressions.trees import ONE, Expr, add_up, call, find, leaf
from instar.lifecycle.arrivals import ENDLESS
from instar.lifecycle.fates import Action, Outcome
from instar.lifecycle.interpret import as_written
from instar.model.model import Model, scope_of


class Equation(NamedTuple):
    text: str
    latex: str


def action_equations(model: Model) -> Iterator[Equation]:
    """For each action a line that says when, and then one for each effect in order."""
    for name, action in zip(model.actions, as_written(model).actions, strict=True):
        yield _joined(Equation(name, name_to_latex(name)), *_occasions(action))
        for stage, share in action.remove.items():
            yield _becomes(leaf("name", stage), _left_by_removal(model, stage, share))
        for pool in action.take:
            total = _sum_of(pool.stages)
            yield _becomes(total, call("max", call("sub", total, pool.number), 0))
        for release in action.add:
            count = leaf("name", release.target)
            yield _becomes(count, count + release.amount, *_state(model, release))
        for pool in action.limit:
            yield _becomes(_sum_of(pool.stages), call("min", _sum_of(pool.stages), pool.number))
        for variable, value in action.set.items():
            yield _becomes(leaf("name", variable), value)


def _joined(*parts: str | Expr | Equation) -> Equation:
    """From words, expressions, and parts that are spelled out in both forms."""
    spelled = list(map(_spelled, parts))
    return Equation("".join(own.text for own in spelled), "".join(own.latex for own in spelled))


def _spelled(part: str | Expr | Equation) -> Equation:
    if isinstance(part, Expr):
        return Equation(to_text(part), to_latex(part))
    return Equation(part, rf"\text{{{part}}}") if isinstance(part, str) else part


def _occasions(action: Action) -> Iterator[str | Expr]:
    for position, time in enumerate(action.at):
        yield from (", " if position else ", at t = ", time)
    if action.every is not None:
        yield from (", every ", action.every, " from t = ", action.start)
    if action.until is not ENDLESS:
        yield from (" to ", action.until)
    if action.when is not ONE:
        yield from (", if ", action.when)
    yield ":"


def _becomes(before: Expr, after: Expr, *rest: str | Expr) -> Equation:
    return _joined(Equation("  ", r"\quad "), before, Equation(" -> ", r" \to "), after, *rest)


def _sum_of(stages: tuple[str, ...]) -> Expr:
    return add_up(leaf("name", stage) for stage in stages)


def _left_by_removal(model: Model, stage: str, share: Expr) -> Expr:
    kept = call("sub", ONE, share)
    if find([scope_of(model).bind(share, stage)], "trait", "own", "density"):
        return Expr("total", [kept], stage)
    return call("mul", kept, leaf("name", stage))


def _state(model: Model, release: Outcome) -> Iterator[str | Expr]:
    life = as_written(model).lives.get(release.target)
    for trait, value in zip(life.traits if life else (), release.arrival, strict=True):
        yield from (" [", trait.leaf, " = ", value, "]")
