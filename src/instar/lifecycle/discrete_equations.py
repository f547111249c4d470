"""A discrete model's equations, for people to read."""

from __future__ import annotations

from instar.expressions.printing import to_text
from instar.expressions.trees import Expr, leaf, number
from instar.lifecycle.action_equations import action_equations
from instar.lifecycle.fates import Life, Lives, Outcome
from instar.lifecycle.interpret import as_written
from instar.model.matrix import MatrixStages
from instar.model.model import Model


def equations(model: Model) -> list[str]:
    """One line for each stage's total and each variable. A prime marks the next census."""
    cycle = as_written(model)
    gains: dict[str, list[str]] = {name: [] for name in model.stages}
    for life in cycle.lives.values():
        for fate in life.fates:
            for outcome in fate.outcomes:
                flow = _flow(life, fate.rate * outcome.amount * outcome.applies)
                gains[outcome.target].append(flow + _state(cycle.lives, outcome))
        for immigrants in life.immigrants:
            gains[life.name].append(to_text(immigrants.amount) + _state(cycle.lives, immigrants))
    if isinstance(model.stages, MatrixStages):
        _add_entries(model.stages, gains)
    lines = [f"{name}' = {' + '.join(terms) or '0'}" for name, terms in gains.items()]
    lines += [f"{name}' = {to_text(update)}" for name, update in cycle.variables.items()]
    lines += [f"{name} = {to_text(value)}" for name, value in model.define.items()]
    return lines + [line.text for line in action_equations(model)]


def _flow(life: Life, rate: Expr) -> str:
    return to_text(
        Expr("total", [rate], life.name) if life.traits else rate * leaf("name", life.name)
    )


def _state(lives: Lives, outcome: Outcome) -> str:
    pairs = zip(lives[outcome.target].traits, outcome.arrival, strict=True)
    return "".join(f" [{trait.name} = {to_text(value)}]" for trait, value in pairs)


def _add_entries(stages: MatrixStages, gains: dict[str, list[str]]) -> None:
    entries = [
        entry
        for part in stages.parts.values()
        for entry in zip(
            part.columns.tolist(), part.rows.tolist(), part.values.tolist(), strict=True
        )
    ]
    for origin, target, value in sorted(entries, key=lambda entry: entry[0]):
        gains[stages.names[target]].append(
            to_text(number(value) * leaf("name", stages.names[origin]))
        )
