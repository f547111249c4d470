"""The population vector: one class for each stage and age."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from instar import limits
from instar.arrays import Floats, Ints, accumulate
from instar.errors import InputError
from instar.evaluation.evaluate import evaluate, parameter_values
from instar.evaluation.operations import Value
from instar.expressions.trees import Expr, leaf
from instar.lifecycle.fates import Life
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import ROUNDOFF
from instar.model.model import Model


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each stage lies in the vector, and the ages of the stages that have them."""

    names: tuple[str, ...]
    sizes: Ints
    ages: dict[str, Ints] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model) -> Layout:
        spans = {}
        for name, life in life_cycle(model).lives.items():
            if life.traits and life.traits[0].is_clock:
                spans[name] = _ages(model, life)
        sizes = np.array([len(spans[n]) if n in spans else 1 for n in model.stages], dtype=np.intp)
        if sizes.sum() > limits.CLASSES:
            cause = f"they have over {limits.CLASSES:,} classes in all"
            raise InputError("stages", cause, "Use a longer step.")
        ages = {name: np.arange(span.start, span.stop) for name, span in spans.items()}
        return cls(tuple(model.stages), sizes, ages)

    @cached_property
    def size(self) -> int:
        return int(self.sizes.sum())

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def stage_of(self) -> Ints:
        return np.repeat(np.arange(len(self.names)), self.sizes)

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def size_of(self, name: str) -> int:
        return int(self.sizes[self.position[name]])

    def span(self, name: str) -> slice:
        position = self.position[name]
        start = int(self.starts[position])
        return slice(start, start + int(self.sizes[position]))

    def totals(self, vector: Floats) -> Floats:
        """The sum within each stage."""
        return np.add.reduceat(vector, self.starts) if self.names else vector

    def on_entry(self, by_stage: Floats | None) -> Floats | None:
        """A vector with these amounts in the first class of each stage."""
        return None if by_stage is None else accumulate(self.starts, by_stage, self.size)

    def by_stage(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def label(self, index: int | np.integer[Any]) -> str:
        name = self.names[self.stage_of[index]]
        state = self.state_at(name, int(index) - self.span(name).start)
        return (
            f"{name}[{', '.join(format(value, '.7g') for value in state.values())}]"
            if state
            else name
        )

    def axes(self, name: str) -> dict[str, Floats]:
        """The values of each of a stage's traits."""
        return {"age": self.ages[name] * 1.0} if name in self.ages else {}

    def state_at(self, name: str, index: int) -> dict[str, float]:
        axes = self.axes(name)
        place = np.unravel_index(index, [len(values) for values in axes.values()]) if axes else ()
        return {
            trait: float(values[i]) for (trait, values), i in zip(axes.items(), place, strict=True)
        }

    def volumes(self, name: str) -> Floats:
        """The share of trait space that each class stands for."""
        return np.ones(self.size_of(name))

    def densities(self, name: str, numbers: Floats) -> Floats:
        return numbers

    def labels(self) -> list[str]:
        return [self.label(index) for index in range(self.size)]

    def stages_in(self, classes: Ints) -> list[str]:
        return [self.names[stage] for stage in np.unique(self.stage_of[classes])]

    def trait_values(self) -> Iterator[tuple[Expr, Value]]:
        """The leaves for each class's own traits. `self` varies along an axis of its own."""
        for name, ages in self.ages.items():
            for trait, values in (("age", ages * 1.0), ("progress", ages / len(ages))):
                yield leaf("trait", (name, trait)), values
                yield leaf("own", (name, trait)), values[:, None]

    def population_value(self, node: Expr, vector: Floats) -> Value:
        """The value of a `count`, `numbers` or `density` leaf."""
        if node.op != "density":
            numbers = vector[self.span(node.value)]
            return numbers.sum() if node.op == "count" else numbers
        stage, asker = node.value
        numbers, position = vector[self.span(stage)], self.ages[asker] - self.ages[stage][0]
        inside = (position >= 0) & (position < len(numbers))
        return np.where(inside, numbers[np.where(inside, position, 0)], 0.0)


def _ages(model: Model, life: Life) -> range:
    clock = life.traits[0]
    if life.duration is None:
        return range(int(clock.low.value), int(clock.high.value) + 1)
    steps = float(evaluate(life.duration, parameter_values(model)))
    if not 0.5 < steps <= limits.CLASSES or abs(steps - round(steps)) > ROUNDOFF * steps:
        remedy = f"It counts whole steps, from 1 to {limits.CLASSES:,}."
        raise InputError(f"stages.{life.name}.duration", f"it is {steps:g}", remedy)
    return range(round(steps))
