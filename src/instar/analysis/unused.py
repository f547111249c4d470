"""The options that a command accepts although they have no effect, and why they have none.

This table is the one place that says so. Those for reading a model's file are in `io/load.py`.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from instar import backends
from instar.analysis.ranges import named
from instar.backends import Kind
from instar.expressions.trees import find
from instar.io.tables.sources import is_binary
from instar.lifecycle.interpret import all_roots
from instar.model.environment import is_random
from instar.model.model import Model


class Call(NamedTuple):
    """The options that were given to a command, and the models that it read."""

    given: Mapping[str, Any]
    models: Sequence[Model]


Condition = Callable[[Call], bool]


class Rule(NamedTuple):
    """These `options` have no effect, for this `reason`, on these `kinds` of model, `when`..."""

    options: str
    reason: str
    when: Condition = lambda call: True
    kinds: Collection[Kind] = tuple(Kind)


def _with(option: str) -> Condition:
    return lambda call: option in call.given


def _without(*options: str) -> Condition:
    return lambda call: not any(option in call.given for option in options)


def _other_than(option: str, *values: str) -> Condition:
    return lambda call: call.given.get(option) not in values


def _both(first: Condition, second: Condition) -> Condition:
    return lambda call: first(call) and second(call)


def _is_timeless(call: Call) -> bool:
    """Random inputs are held at their means whatever the time."""
    for model in call.models:
        for node in find(all_roots(model), "time", "input"):
            if node.op == "time" or not is_random(model.inputs[node.value]):
                return False
    return True


def _has_no_weather(call: Call) -> bool:
    return not any(is_random(source) for model in call.models for source in model.inputs.values())


def _has_no_random_course(call: Call) -> bool:
    return _has_no_weather(call) or "at" in call.given or "average_year" in call.given


def _has_no_individuals(call: Call) -> bool:
    """`viability` counts whole individuals wherever it can, unless it is told not to."""
    return not call.given.get("individuals", any(map(backends.is_split, call.models)))


def _is_whole(call: Call) -> bool:
    return bool(call.given.get("individuals"))


def _is_certain(call: Call) -> bool:
    return _has_no_weather(call) and not _is_whole(call)


def _has_no_mesh(call: Call) -> bool:
    return not any(map(backends.has_mesh, call.models))


def _has_no_mesh_or_pulses(call: Call) -> bool:
    """Growth under actions in continuous time may be found by a run."""
    has_pulses = any(own.actions and not backends.is_discrete(own) for own in call.models)
    return _has_no_mesh(call) and not has_pulses


def _has_table_of_draws(call: Call) -> bool:
    source = call.given.get("uncertainty")
    return not (isinstance(source, Mapping) and all(isinstance(x, str) for x in source.values()))


def _sets_only(option: str) -> Condition:
    """Whether every parameter that is set is also named in this option, which prevails."""
    return lambda call: set(call.given["set"]) <= set(named(call.given.get(option, ()), option))


def _has_no_data_file(call: Call) -> bool:
    return not isinstance(call.given["data"], str | os.PathLike)


def _has_workbook(call: Call) -> bool:
    return is_binary(Path(call.given["data"]).expanduser().read_bytes())


_EXACT = "a matrix has no mesh or time step to refine"
_NOT_RANDOM = "nothing here is random"

_AT = Rule("at", "no rate changes with time", _is_timeless)
_MATRIX_RTOL = Rule("rtol", _EXACT, kinds=[Kind.MATRIX])
_FIXED_MESH = Rule("rtol", "the mesh is fixed", _with("mesh"))
_NO_MESH = Rule("rtol", "this model needs no mesh to refine", _has_no_mesh)
_NO_LEAPS = Rule(
    "step", "it is the length of a leap, with method leap", _other_than("method", "leap")
)
_NO_COURSE = Rule("seed", _NOT_RANDOM, _has_no_random_course)
_ON_CLUSTER = Rule("threads", "the scheduler decides where work is done", _with("scheduler"))
_DATA_FILE = (
    Rule("sheet decimal encoding", "the data are not read from a file", _has_no_data_file),
    Rule("encoding", "a workbook has its own", _has_workbook),
)

RULES: dict[str, Sequence[Rule]] = {
    "analyze": (
        _AT,
        Rule("at", "a cycle in continuous time starts at 0", _with("cycle"), [Kind.CONTINUOUS]),
        _MATRIX_RTOL,
        _FIXED_MESH,
        Rule("rtol", "over a cycle the mesh is fixed", _with("cycle"), [Kind.KERNEL]),
        _NO_MESH._replace(when=_both(_has_no_mesh_or_pulses, _without("cycle"))),
        Rule("newborn", "lifetimes are not worked out over a cycle", _with("cycle")),
        Rule("draws scheduler", "no uncertainty is given", _without("uncertainty")),
        Rule("seed", "no uncertainty is given", _without("uncertainty", "invader")),
        Rule(
            "seed", "the draws come from a table", _both(_with("uncertainty"), _has_table_of_draws)
        ),
        _NO_COURSE._replace(when=_both(_with("invader"), _has_no_random_course)),
        Rule("average_year", "it is for an invader", _without("invader")),
        Rule(
            "initial",
            "the long run does not depend on the start",
            _without("cycle", "invader"),
            [Kind.CONTINUOUS],
        ),
        Rule(
            "initial",
            "growth over a cycle does not depend on the start",
            _with("cycle"),
            [Kind.MATRIX, Kind.KERNEL],
        ),
    ),
    "analyze_all": (_ON_CLUSTER,),
    "simulate": (
        _MATRIX_RTOL,
        _FIXED_MESH,
        Rule("rtol", "whole individuals have no tolerance to meet", _is_whole),
        Rule("rtol", "random runs use one mesh", lambda c: not _is_certain(c), [Kind.KERNEL]),
        _NO_LEAPS,
        Rule("replicates seed threads scheduler", _NOT_RANDOM, _is_certain),
        Rule("threads scheduler", "there is one run", lambda c: c.given.get("replicates", 1) == 1),
        _ON_CLUSTER,
    ),
    "viability": (
        _NO_LEAPS,
        Rule("draws", "no uncertainty is given", _without("uncertainty")),
        Rule(
            "seed",
            _NOT_RANDOM,
            _both(_both(_has_no_weather, _has_no_individuals), _has_table_of_draws),
        ),
        Rule(
            "weights transitions",
            "the matrices are scenarios, not environments",
            lambda call: call.given.get("environments") == "scenarios",
        ),
        _ON_CLUSTER,
    ),
    "equilibrium": (_AT, _MATRIX_RTOL, _FIXED_MESH, _NO_MESH),
    "bifurcate": (_AT, Rule("set", "that parameter is varied", _sets_only("vary"))),
    "evolve": (_AT, _NO_COURSE, Rule("set", "that parameter evolves", _sets_only("trait"))),
    "compare": (
        _AT,
        Rule("order", "only the exact method has interactions", _other_than("method", "exact")),
        Rule("initial", "the long run does not depend on the start"),
    ),
    "sweep": (
        Rule("samples", "the points are not sampled", _other_than("design", "lhs", "sobol")),
        Rule("set", "that parameter is varied", _sets_only("vary")),
        _ON_CLUSTER,
    ),
    "convert": (_AT,),
    # Its sections say so themselves if `at` has no effect.
    "report": (Rule("seed", _NOT_RANDOM, _has_no_weather),),
    "build": (Rule("seed scheduler", "there is no bootstrap", _without("bootstrap")), *_DATA_FILE),
    "fit": _DATA_FILE,
    "fit_fertility": _DATA_FILE,
}


def unused_options(
    command: str, options: Mapping[str, Any], models: Sequence[Model]
) -> dict[str, str]:
    """By option, the first reason that applies."""
    given = {name: value for name, value in options.items() if value is not None}
    if not given.get("set"):
        given.pop("set", None)
    if not given.get("average_year"):
        given.pop("average_year", None)
    call = Call(given, models)
    found: dict[str, str] = {}
    for rule in RULES.get(command, ()):
        names = [name for name in rule.options.split() if name in given and name not in found]
        if names and all(backends.kind_of(m) in rule.kinds for m in models) and rule.when(call):
            found |= dict.fromkeys(names, rule.reason)
    return found
