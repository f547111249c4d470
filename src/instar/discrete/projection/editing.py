"""Varying an entry "from->to" of a matrix, or a factor on all "survival" or "reproduction"."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from instar.discrete.projection.transitions import transitions_of
from instar.errors import InputError, suggest
from instar.expressions.trees import ONE, Expr, call, leaf, number
from instar.lifecycle.interpret import has_state
from instar.model.entries import Entries
from instar.model.fields import Frozen
from instar.model.flows import Flow
from instar.model.matrix import PARTS, MatrixStages
from instar.model.model import Model, given_model, rebuilt, standing_for
from instar.model.stage import altered

_FACTORS = {"survival": ("survival",), "reproduction": ("reproduction", "clones")}
"""The parts of the matrix that each multiplies."""


def is_entry(model: Model, key: str) -> bool:
    return "->" in key or (key in _FACTORS and key not in model.parameters)


def with_values(model: Model, changes: Mapping[str, float]) -> Model:
    """Of parameters, entries and factors."""
    entries = {key: value for key, value in changes.items() if is_entry(model, key)}
    model = model.with_parameters({k: value for k, value in changes.items() if k not in entries})
    if entries and (model.time != "discrete" or has_state(model)):
        raise InputError("", "only a matrix model has entries", "Vary a parameter.")
    if model.actions and entries.keys() - _FACTORS.keys():
        cause = "with actions an entry may mean what is left before them or after"
        raise InputError("", cause, "Vary a parameter.")
    given = given_model(model)
    for key, value in entries.items():
        model = _scaled(model, key, value) if key in _FACTORS else _with_entry(model, key, value)
    return standing_for(given, model, model.parameters) if given and entries else model


def _scaled(model: Model, key: str, factor: float) -> Model:
    stages = model.stages
    if not transitions_of(model).is_split:
        remedy = "Say which entries are births with --reproduction."
        raise InputError("", "survival and reproduction are not apart", remedy)
    if isinstance(stages, MatrixStages):
        parts = stages.parts | {part: stages.parts[part].scaled(factor) for part in _FACTORS[key]}
        return rebuilt(model, stages=MatrixStages(stages.names, parts, stages.initial))
    if any(stage.events for stage in stages.values()):
        raise InputError("", "events tie survival to births", "Vary a parameter.")

    def scaled(flows: Mapping[str, Flow]) -> Frozen[Flow]:
        found = {}
        for target, flow in flows.items():
            part = flow.part and replace(flow.part, whole=flow.part.whole * factor)
            found[target] = replace(flow, rate=flow.rate * factor, part=part)
        return Frozen(found)

    words = [PARTS[part] for part in _FACTORS[key]]
    return rebuilt(
        model,
        stages={
            name: altered(stage, **{word: scaled(getattr(stage, word)) for word in words})
            for name, stage in stages.items()
        },
    )


def _with_entry(model: Model, key: str, value: float) -> Model:
    """An entry that holds both survival and births keeps its survival. One that was 0 is neither,
    so that what needs them apart is withheld."""
    transitions = transitions_of(model)
    layout = transitions.layout
    labels = layout.labels()
    origin, _, target = (part.strip() for part in key.partition("->"))
    for label in (origin, target):
        if label not in labels:
            raise InputError("", f"there is no class {label!r}", suggest(label, labels, "classes"))
    row, column = labels.index(target), labels.index(origin)
    if isinstance(stages := model.stages, MatrixStages):
        return rebuilt(model, stages=_with_number(stages, row, column, value))

    name, entered = (layout.names[layout.stage_of[index]] for index in (column, row))
    terms = [
        term
        for term in transitions.terms
        if np.any((term.rows == row) & (transitions.columns(term) == column))
    ]
    words = [PARTS[term.part] for term in terms]
    is_direct = all(
        term.place == f"stages.{name}.{word}.{entered}" and term.share is ONE
        for term, word in zip(terms, words, strict=True)
    )
    if not is_direct or (not terms and {name, entered} & set(layout.ages)):
        raise InputError("", "the entry is not one flow of the model file", "Vary a parameter.")
    stage = model.stages[name]
    *kept, word = words or ["contributes"]
    flow = getattr(stage, word).get(entered, Flow(ONE))
    if flow.part and flow.litter != "poisson":
        raise InputError("", "the entry is a part of a litter", "Vary a parameter.")
    rate: Expr = number(value)
    for other in kept:
        rate -= getattr(stage, other)[entered].rate
    if age := layout.state_at(name, column - layout.span(name).start):
        rate = call("if", call("eq", leaf("name", "age"), age["age"]), rate, flow.rate)
    flows = Frozen({**getattr(stage, word), entered: replace(flow, rate=rate, part=None)})
    return rebuilt(model, stages={**model.stages, name: altered(stage, **{word: flows})})


def _with_number(stages: MatrixStages, row: int, column: int, value: float) -> MatrixStages:
    parts = dict(stages.parts)
    held = {part: (own.rows == row) & (own.columns == column) for part, own in parts.items()}
    *kept, part = [part for part in parts if held[part].any()] or ["unsplit"]
    value -= sum(float(parts[other].values[held[other]].sum()) for other in kept)
    entry = Entries.collect(len(stages), [row], [column], [value])
    parts[part] = parts[part].select(~held[part]) + entry
    return MatrixStages(stages.names, parts, stages.initial)
