"""A continuous model as a discrete one with a short step. The error is of first order in the step.

Rates are held still through a step of length h. An individual whose fates compete at a total rate
m is then still there with the chance exp(-m h), and is exposed to each for (1 - exp(-m h)) / m on
average. An event stays an event, so that its litter comes all at once.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from instar.errors import InputError, Notice, listing, located, unused_option
from instar.evaluation.evaluate import Program, check_distributions, parameter_values
from instar.expressions.trees import ONE, ZERO, Expr, call, leaf, number
from instar.lifecycle import durations
from instar.lifecycle.actions import check_constant_actions
from instar.lifecycle.arrivals import AGE, WHOLE_SLACK
from instar.lifecycle.fates import Fate, Kind, Life, Litter, Outcome, Trigger
from instar.lifecycle.interpret import as_written, life_cycle
from instar.lifecycle.long_run.steady import roughly
from instar.lifecycle.stepped_actions import check_times, shortest_gap, stepped_actions
from instar.lifecycle.stepped_terms import MOST_AGES, Terms
from instar.lifecycle.validity import check_constant_rates
from instar.model.environment import Record
from instar.model.flows import Part, read_flow
from instar.model.model import Model, rebuilt, with_warnings
from instar.model.stage import Stage, altered

_WORDS = {Kind.BIRTH: "produces", Kind.CLONE: "clones", Kind.MOVE: "becomes"}
_STEPS_PER_STAY = 20
_MOST_SHORTENING = 20
"""To keep actions apart, the default leap is shortened by up to this factor."""
_TAIL = 1e-7
"""A drawn duration is followed until this share is left."""


class Leaps(NamedTuple):
    model: Model
    every: float
    """The spacing of the output, which the model's step divides."""
    notices: list[Notice]


def leaping(model: Model, until: float, every: float, is_chosen: bool, step: float | None) -> Leaps:
    """By default the step is a twentieth of the shortest stay in a stage. A longer `step` than
    `every` prevails, unless the user chose that too."""
    notices = []
    if step is None:
        step = min(_shortest_stay(model) / _STEPS_PER_STAY, every)
        step = min(step, max(shortest_gap(model, until), step / _MOST_SHORTENING))
    elif until and step > every and is_chosen:
        notices.append(unused_option("step", f"a leap cannot be longer than every, {every:g}"))
    elif until and step > every:
        every = _dividing(until, step)
    if not step > 0:
        raise InputError("step", "a stage takes no time", "Give a step.")
    step = _dividing(every, step)
    message = f"Events are taken in leaps of {step:g}; the error is proportional to that."
    notices += check_times(model, step, until)
    return Leaps(_in_steps(model, step), every, [Notice("leap", message), *notices])


def _dividing(span: float, longest: float) -> float:
    """The longest step, up to `longest`, that goes into the span a whole number of times."""
    return span / math.ceil(span / longest * (1 - WHOLE_SLACK))


def _shortest_stay(model: Model) -> float:
    """Or the shortest wait for a birth."""
    known, stays = parameter_values(model), [math.inf]
    for life in life_cycle(model).lives.values():
        known |= {trait.leaf: np.float64(trait.low.value) for trait in life.traits}
        rates = [life.loss, *(route.rate for route in life.routes if route.is_birth)]
        stays += [1 / rate for rate in Program(roughly(model, rates), known)({}) if rate > 0]
        if life.drawn_duration:
            stays.append(durations.mean_duration(durations.duration_law(life, known)))
        else:
            stays += Program([trait.high - trait.low for trait in life.traits], known)({})
    return min(stays)


def stepped(model: Model, step: float) -> Model:
    if model.time != "continuous":
        raise InputError("step", "the model is already in discrete time", "Leave it out.")
    message = (
        f"Ages and durations are rounded to steps of {step:g}, and the error is proportional to "
        "the step."
    )
    notices = [Notice("stepped", message), *check_times(model, step, math.inf)]
    fates = [fate for life in life_cycle(model).lives.values() for fate in life.fates]
    if shared := {own.part_of for fate in fates for own in fate.births if own.is_part}:
        message = (
            f"A file without groups cannot share out the litter of {listing(sorted(shared))}. "
            "Read back, it draws each level's part on its own, which keeps only the mean."
        )
        notices.append(Notice("litter_parted", message))
    return with_warnings(_in_steps(model, step), *notices)


def _in_steps(model: Model, step: float) -> Model:
    check_distributions(model)
    check_constant_rates(model)
    check_constant_actions(model)
    terms = Terms(model, step)
    cycle = as_written(model)
    for name, life in cycle.lives.items():
        with located(f"stages.{name}"):
            _require_ages(life)
    stages = {name: _Stage(terms, life).stage() for name, life in cycle.lives.items()}
    variables = {
        name: {
            "initial": model.variables[name].initial,
            "update": leaf("name", name) + terms.converted(change) * step,
        }
        for name, change in cycle.variables.items()
    }
    define = {name: terms.converted(value) for name, value in model.define.items()}
    actions = stepped_actions(terms)
    outcomes = {
        name: replace(own, when=terms.converted(own.when)) for name, own in model.outcomes.items()
    }
    return rebuilt(
        model,
        time="discrete",
        step=step,
        parameters={**model.parameters, **terms.arrays},
        stages=stages,
        variables=variables,
        inputs=_inputs(model, step),
        define=define | terms.named_flows,
        actions=actions,
        outcomes=outcomes,
    )


def _inputs(model: Model, step: float) -> dict[str, Any]:
    for name, source in model.inputs.items():
        is_timed = isinstance(source, Record) and source.times
        if not is_timed and not math.isclose(source.every or 1, step):
            cause = "its values do not come once a step"
            raise InputError(f"inputs.{name}", cause, "Give it times, or set every.")
    return {
        name: {key: value for key, value in words.items() if key != "every"}
        for name, words in model.to_dict().get("inputs", {}).items()
    }


def _require_ages(life: Life) -> None:
    remedy = "Only plain stages, durations and ages with a finite range can be taken in steps."
    for trait in life.traits:
        if trait.name == "progress":
            raise InputError("development", "its individuals do not simply age", remedy)
        if trait.diffusion is not ZERO:
            raise InputError(f"diffusion.{trait.name}", "its individuals do not simply age", remedy)
        if trait.is_clock:
            continue
        if trait.growth is not ONE or math.isinf(trait.high.value) or len(life.traits) > 1:
            raise InputError(
                f"state.{trait.name}", "it is not an age alone, with a finite range", remedy
            )


class _Stage:
    """The `words` of one stage in the discrete model."""

    def __init__(self, terms: Terms, life: Life) -> None:
        self._terms, self._life = terms, life
        step, loss = terms.step, terms.as_rate(life.loss)
        self._staying, self._exposure = ONE, number(step)
        if loss is not ZERO:
            self._staying = call("exp", -loss * step)
            self._exposure = call("if", loss, -call("expm1", -loss * step) / loss, step)
        self.words: dict[str, Any] = {word: {} for word in (*_WORDS.values(), "events", "next")}
        self._add_ageing()
        for fate in life.triggered_by(Trigger.RATE):
            self._add_fate(fate)
        for immigrants in life.immigrants:
            rate = terms.as_rate(immigrants.amount) * step
            self.words["immigration"] = {"rate": rate, **terms.arrival(immigrants)}
        self.words["initial"] = [
            *({"count": own.amount, **terms.arrival(own)} for own in life.founders),
            *({"density": terms.as_rate(density) * step} for density in life.densities),
        ]

    def stage(self) -> Stage:
        """It stays a level of its family, so that a move between levels is no entry."""
        name = self._life.name
        with located(f"stages.{name}"):
            return altered(Stage(**self.words), family=self._terms.model.stages[name].family)

    def _add_ageing(self) -> None:
        """Those who meet no fate stay, until the stage ends."""
        life, terms, words = self._life, self._terms, self.words
        onward = [move for fate in life.triggered_by(Trigger.ENDING) for move in fate.moves]
        if life.state:
            words["ages"] = list(terms.age_range(life))
            going_on, ending = call("lt", AGE, words["ages"][1]), call("eq", AGE, words["ages"][1])
        elif life.drawn_duration:
            chances = self._ending_chances()
            words["ages"] = [0, len(chances) - 1]
            ending = call("index", terms.array(f"{life.name}_ending", chances), AGE)
            going_on = ONE - ending
        else:
            words["becomes"][life.name] = {"rate": self._staying}
            words["duration"] = life.duration and terms.steps_in(life.duration)
            words["next"] = {move.target: self._flow(move, ONE) for move in onward}
            return
        words["becomes"][life.name] = {"rate": self._staying * going_on}
        for move in onward:
            self._add_move(move, self._staying * ending)

    def _ending_chances(self) -> list[float]:
        """By age in steps, with each duration rounded to the nearest step."""
        model, step = self._terms.model, self._terms.step
        life = life_cycle(model).lives[self._life.name]
        known = parameter_values(model)
        law = durations.duration_law(life, known)
        count = min(math.ceil(durations.oldest_age(life, known, _TAIL) / step), MOST_AGES)
        staying = np.append(1, durations.lasting_beyond(law, step * (1.5 + np.arange(count))))
        staying = staying[staying > 0]
        return np.append(np.maximum(1 - staying[1:] / staying[:-1], 0), 1).tolist()

    def _flow(self, outcome: Outcome, factor: Expr) -> dict[str, Any]:
        rate = factor * self._terms.as_rate(outcome.amount)
        return {"rate": rate, **self._terms.arrival(outcome)}

    def _add_fate(self, fate: Fate) -> None:
        expected = self._terms.as_rate(fate.rate) * self._exposure
        if fate.event:
            self._add_event(fate.event, expected, fate.outcomes)
            return
        for birth in fate.births:  # single births at a steady rate make a Poisson litter
            self.words[_WORDS[birth.kind]][birth.target] = self._flow(birth, expected)
        for move in fate.moves:
            self._add_move(move, expected)

    def _add_move(self, move: Outcome, chance: Expr) -> None:
        """A stage has one `becomes` for each target, so a second way there is an event."""
        if move.target in self.words["becomes"]:
            self._add_event(f"to_{move.target}", chance, (move,))
        else:
            self.words["becomes"][move.target] = self._flow(move, chance)

    def _add_event(self, name: str, chance: Expr, outcomes: tuple[Outcome, ...]) -> None:
        event: dict[str, Any] = {"rate": chance}
        for outcome in outcomes:
            flow = self._flow(outcome, ONE)
            if outcome.litter is Litter.DISPERSED:
                flow["litter"] = {"dispersion": self._terms.as_rate(outcome.dispersion)}
            elif outcome.is_birth:
                flow["litter"] = outcome.litter.value
            own = read_flow(flow, birth=outcome.is_birth)
            if outcome.is_part:
                whole, share = map(self._terms.as_rate, (outcome.whole, outcome.share))
                own = replace(own, part=Part(outcome.part_of, whole, share))
            event.setdefault(_WORDS[outcome.kind], {})[outcome.target] = own
        while name in self.words["events"]:
            name += "_"
        self.words["events"][name] = event
