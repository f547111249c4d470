"""A continuous model in short discrete steps, with its distributed durations as chances by age."""

from __future__ import annotations

import math

import numpy as np

from instar.continuous.meshes import duration_law
from instar.errors import InputError
from instar.evaluation.evaluate import Program, parameter_values
from instar.lifecycle.interpret import Structure
from instar.lifecycle.steady import roughly
from instar.lifecycle.steps import in_steps
from instar.model.model import Model, scope_of


def stepped(model: Model, step: float) -> Model:
    """A duration is rounded to the nearest step, which keeps its mean."""
    endings = {}
    for part in (
        scope_of(model).remember(Structure, model).parts.values()
        if model.time == "continuous"
        else ()
    ):
        if part.duration is not None:
            law = duration_law(part, parameter_values(model))
            staying = np.append(
                1, law.sf(step * (1.5 + np.arange(min(math.ceil(law.isf(1e-7) / step), 100_000))))
            )
            endings[part.name] = np.append(
                1 - staying[1:] / np.maximum(staying[:-1], 1e-300), 1
            ).tolist()
    return in_steps(model, step, endings)


def leaping(model: Model, every: float, step: float | None) -> Model:
    """By default the step is a twentieth of the shortest stay in a stage, and divides `every`."""
    if step is None:
        known, stays = parameter_values(model), [np.inf]
        for part in scope_of(model).remember(Structure, model).parts.values():
            known |= {trait.leaf: np.float64(trait.low.value) for trait in part.traits}
            rates = Program(
                roughly(
                    model, [part.loss, *(entry.rate for entry in part.entries if entry.is_birth)]
                ),
                known,
            )({})
            stays += [1 / rate for rate in rates if rate > 0]
            stays += (
                [duration_law(part, known).mean()]
                if part.duration
                else Program([t.high - t.low for t in part.traits], known)({})
            )
        step = min(min(stays) / 20, every)
    if not step > 0:
        raise InputError("step", "a stage takes no time", "Give a step.")
    return stepped(model, every / math.ceil(every / step - 1e-9))
