"""The actions of a continuous model, at the censuses of its discrete form.

A time that misses the censuses is put off to the next one. The output at any census has then seen
just the actions that it should have, and the error is of first order in the step. A period is never
rounded, since that error would add up.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice, listing
from instar.evaluation.evaluate import evaluate, parameter_values
from instar.expressions.trees import ONE, Expr, call, leaf, number
from instar.lifecycle.actions import SAME_TIME, first_times, misses_censuses
from instar.lifecycle.arrivals import ENDLESS
from instar.lifecycle.fates import Action
from instar.lifecycle.interpret import as_written, life_cycle
from instar.lifecycle.stepped_terms import Terms
from instar.model.model import Model

_SLACK = 1e-6
"""A time that is past a census by only this share of a step is on it."""
_TIMES_SEEN = 1000
"""So many of a repeating action's times are compared with those of the others."""
_T = leaf("name", "t")


def _times_by_action(model: Model, until: float) -> dict[str, Floats]:
    known = parameter_values(model)
    found = {}
    for name, action in zip(model.actions, life_cycle(model).actions, strict=True):
        times = np.sort(first_times(action, known, _TIMES_SEEN))
        found[name] = times[times <= until * (1 + SAME_TIME)]
    return found


def _gaps(times: Floats) -> Floats:
    """Between each of these ordered times and the next; infinite if they are one instant."""
    gaps = np.diff(times)
    return np.where(gaps > SAME_TIME * times[1:], gaps, math.inf)


def shortest_gap(model: Model, until: float) -> float:
    """Between two instants at which any actions are due."""
    times = np.concatenate([np.zeros(0), *_times_by_action(model, until).values()])
    return float(_gaps(np.sort(times)).min(initial=math.inf))


def _crowded(times: Floats, step: float) -> Floats:
    """Those of these times that would share a census with the instant after them."""
    times = np.sort(times)
    shares_census = np.diff(np.ceil(times / step - _SLACK)) == 0
    return times[:-1][shares_census & np.isfinite(_gaps(times))]


def check_times(model: Model, step: float, until: float) -> Iterator[Notice]:
    """Refuse a step in which an action is due twice, and say which times are moved."""
    by_action = _times_by_action(model, until)
    for name, times in by_action.items():
        if len(crowded := _crowded(times, step)):
            cause = f"it is due twice within the step that holds t = {crowded[0]:g}"
            remedy = f"Use a step of {_gaps(times).min():g} or less."
            raise InputError(f"actions.{name}", cause, remedy)
    late = [name for name, times in by_action.items() if misses_censuses(times, step).any()]
    if not late:
        return
    message = f"Times of {listing(late)} fall between steps of {step:g}, and wait for the next."
    yield Notice("actions_delayed", message)
    for first, second in itertools.combinations(by_action, 2):
        if len(crowded := _crowded(np.append(by_action[first], by_action[second]), step)):
            message = (
                f"{first} and {second} fall in one step near t = {crowded[0]:g}. They are done as "
                "one instant, which can change their order; a shorter step keeps them apart."
            )
            yield Notice("actions_merged", message)
            return


def stepped_actions(terms: Terms) -> dict[str, Any]:
    """As a model file holds them."""
    model = terms.model
    convert = terms.as_rate
    found = {}
    both = zip(as_written(model).actions, life_cycle(model).actions, strict=True)
    for name, (action, bound) in zip(model.actions, both, strict=True):
        words = _timing(model, action._replace(when=convert(action.when)), bound, terms.step)
        words["remove"] = {stage: convert(share) for stage, share in action.remove.items()}
        for key, pools in (("take", action.take), ("limit", action.limit)):
            words[key] = {", ".join(pool.stages): convert(pool.number) for pool in pools}
        words["add"] = {
            release.target: {"count": convert(release.amount), **terms.arrival(release)}
            for release in action.add
        }
        words["set"] = {variable: convert(value) for variable, value in action.set.items()}
        found[name] = {key: value for key, value in words.items() if value is not None}
    return found


def _timing(model: Model, action: Action, bound: Action, step: float) -> dict[str, Any]:
    """The keys for its times, and `when`."""
    known = parameter_values(model)

    def misses(time: Expr) -> bool:
        return bool(misses_censuses(np.ravel(evaluate(time, known)), step).any())

    def on_census(time: Expr, bound_time: Expr) -> Expr:
        return _next_census(time, step) if misses(bound_time) else time

    when = action.when
    if action.every is None or bound.every is None:
        words: dict[str, Any] = {"at": list(map(on_census, action.at, bound.at))}
    elif misses(bound.every) or misses(bound.start):
        words = {"every": action.every, "start": on_census(action.start, bound.start)}
        if action.until is not ENDLESS:
            periods = call("floor", (action.until - action.start) / action.every + SAME_TIME)
            words["until"] = _next_census(action.start + action.every * periods, step)
        if misses(bound.every):
            words["every"] = step
            is_due = _is_due(action.start, action.every, step)
            when = is_due if when is ONE else call("and", is_due, when)
    else:
        words = {"every": action.every, "start": action.start}
        words["until"] = None if action.until is ENDLESS else action.until
    return words | {"when": None if when is ONE else when}


def _next_census(time: Expr, step: float) -> Expr:
    if time.op == "number":
        return number(step * math.ceil(time.value / step - _SLACK))
    return call("ceil", time / step - _SLACK) * step


def _is_due(start: Expr, every: Expr, step: float) -> Expr:
    """Whether a period has come round since the last census."""
    since = _T - start + _SLACK * step
    return call("gt", call("floor", since / every), call("floor", (since - step) / every))
