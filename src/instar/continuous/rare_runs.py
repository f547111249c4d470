"""Long runs of rare populations in continuous time, alone or among residents.

They are ordinary runs, one for each course of the weather. To keep its numbers in range, a group
that grows at about the rate c is followed as n(t) exp(-c t), which is n with an extra loss of c.
Shorter trial runs find c.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from instar.arrays import Floats
from instar.continuous.individuals.weather import Courses
from instar.continuous.trajectory import integrate, is_for_delays
from instar.evaluation.evaluate import Known
from instar.expressions.trees import Expr, call, find, fold, leaf, walk
from instar.lifecycle.fates import Fate, Trigger
from instar.lifecycle.interpret import all_roots, life_cycle, reinterpreted
from instar.lifecycle.long_run.series import is_reading
from instar.lifecycle.long_run.time_scales import has_weather, last_change
from instar.model.model import Model, scope_of, with_values_of
from instar.numerics.log_growth import Measured, Schedule
from instar.numerics.trajectory import Trajectory
from instar.progress import progress

Groups = Sequence[Sequence[str]]

_RTOL, _RTOL_IN_WEATHER, _RTOL_OF_TRAITS = 1e-6, 1e-4, 3e-2
"""The last is for the numbers at the end. The rate's error is that over the length of the run."""
_TRIAL_SHARES = (1 / 128, 1 / 32, 1 / 8, 1 / 2)
_NOTABLE_LOG_CHANGE = 2
"""Over the whole run. A group that changes less is left as it is."""
_POINTS_FOR_MEANS = 997
"""A prime, so that they keep in step with no season."""
_TIME_DIGITS = 9


def _trend_leaf(group: int) -> Expr:
    return leaf("parameter", ("trend", group))


def _without_trends(model: Model, groups: Groups) -> Model:
    """With an extra loss for each group, which a run must be given."""
    cycle = life_cycle(model)
    trend_of = {name: _trend_leaf(k) for k, group in enumerate(groups) for name in group}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        found = Expr(node.op, args, node.value)
        if node.op == "deaths" and node.value in trend_of:
            return found - trend_of[node.value] * leaf("count", node.value)
        for k, group in enumerate(groups if node.op == "lag" else ()):
            if any(is_reading(part, group) for part in walk(node.args[:1])):
                return found * call("exp", -_trend_leaf(k) * node.args[1])
        return found

    if find(all_roots(model), "lag", "deaths"):
        cycle = cycle.rewritten(lambda root: fold([root], visit)[root])
    lives, variables = dict(cycle.lives), dict(cycle.variables)
    for name, trend in trend_of.items():
        if name in lives:
            loss = Fate("", Trigger.RATE, trend, parent_goes_on=False)
            lives[name] = replace(lives[name], fates=(*lives[name].fates, loss))
        else:
            variables[name] -= trend * leaf("variable", name)
    return reinterpreted(model, cycle._replace(lives=lives, variables=variables))


def _kept(_: Model) -> dict[object, Model]:
    return {}


class _Runs:
    """Of one model."""

    def __init__(self, model: Model, groups: Groups, schedule: Schedule, seed: int) -> None:
        kept, key = scope_of(model).remember(_kept, model), tuple(map(tuple, groups))
        if key not in kept:
            kept[key] = _without_trends(model, groups)
        self._model = with_values_of(kept[key], model)
        self._groups = groups
        self._rtol = _RTOL_IN_WEATHER if has_weather(model) else _RTOL
        if not is_for_delays(model):
            self._rtol = _RTOL_OF_TRAITS
        self.weather = functools.partial(Courses(model, schedule.until, seed).tables, 0)
        self.trends = np.zeros(len(groups))
        self._find_trends(schedule, last_change(model))

    def _find_trends(self, schedule: Schedule, start: float) -> None:
        (weather,) = self.weather(1)
        lengths = [schedule.whole_seasons(share * schedule.until / 2) for share in _TRIAL_SHARES]
        for length in dict.fromkeys(lengths):
            if start + 2 * length > schedule.until:
                break
            times = np.array([0, start + length, start + 2 * length])
            _, before, after = self.totals(self.run(times, weather).series)
            with np.errstate(all="ignore"):
                rates = self.trends + np.log(after / before) / length
            is_notable = np.abs(rates) * schedule.until > _NOTABLE_LOG_CHANGE
            self.trends = np.where(np.isfinite(rates) & is_notable, rates, 0)

    def run(self, times: Floats, weather: Known) -> Trajectory:
        trends = {_trend_leaf(k): np.float64(rate) for k, rate in enumerate(self.trends)}
        return integrate(self._model, times, self._rtol, None, {**weather, **trends})

    def totals(self, series: dict[str, Floats]) -> Floats:
        """By time and group."""
        return np.array([sum(np.abs(series[name]) for name in own) for own in self._groups]).T


def _error_of_rate(runs: _Runs, run: Trajectory, group: int) -> float:
    """From the solver's estimate where the group is largest in the second half, since that is
    relative to a series's peak."""
    assert run.errors is not None
    totals = runs.totals(run.series)[:, group]
    peak = np.where(run.time >= run.time[-1] / 2, totals, 0).argmax()
    return float(runs.totals(run.errors())[peak, group] / totals[peak] / run.time[peak])


def measure(
    models: Sequence[Model], groups: Groups, schedule: Schedule, seed: int, width: int
) -> Measured:
    """The growth of each group in each of the models, which differ only in their parameters."""
    samples, _ = schedule.samples()
    evenly = np.linspace(samples[0, 0], samples[-1, 0], _POINTS_FOR_MEANS, endpoint=False)
    times = np.unique(np.round(np.concatenate([[0], samples.ravel(), evenly]), _TIME_DIGITS))
    places, spread = (times.searchsorted(np.round(own, _TIME_DIGITS)) for own in (samples, evenly))
    logs = np.zeros((*samples.shape, len(models), len(groups), width))
    means = {name: np.zeros(len(models)) for name in [*models[0].stages, *models[0].variables]}
    error = 0.0
    with progress("Following the long run", len(models) * width) as advance:
        for variant, model in enumerate(models):
            runs = _Runs(model, groups, schedule, seed)
            for replicate, weather in enumerate(runs.weather(width)):
                run = runs.run(times, weather)
                totals = runs.totals(run.series)
                with np.errstate(all="ignore"):
                    own = np.log(totals) + np.outer(times, runs.trends)
                    logs[:, :, variant, :, replicate] = own[places]
                    for name, mean in means.items():
                        mean[variant] += run.series[name][spread].mean() / width
                    if len(models) == 1 and replicate == 0:
                        error = _error_of_rate(runs, run, int(own[-1].argmax()))
                advance(variant * width + replicate)
    return Measured(schedule.growth(logs), means, float(np.nan_to_num(error)))
