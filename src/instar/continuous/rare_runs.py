"""Long runs of rare populations in continuous time, alone or among residents.

They are ordinary runs, one for each course of the weather. To keep its numbers in range, a group
is followed as n(t) exp(-L(t)), which is n with an extra loss c = L'.

Shorter trial runs find a constant c. A group that grows so unevenly that it leaves the range even
so, as a fast disease does while its hosts build up, is run again with c = (N - 1 / N) / lifetime.
That holds its total N near 1, but makes for a slower run.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from instar.arrays import Floats
from instar.continuous.individuals.weather import Courses
from instar.continuous.trajectory import integrate, is_for_delays
from instar.errors import ComputationError
from instar.evaluation.evaluate import Known
from instar.expressions.trees import Expr, add_up, call, find, fold, leaf, walk
from instar.lifecycle.fates import Fate, Trigger
from instar.lifecycle.interpret import all_roots, life_cycle, reinterpreted
from instar.lifecycle.long_run.background import background_of
from instar.lifecycle.long_run.reach import started
from instar.lifecycle.long_run.series import is_reading
from instar.lifecycle.long_run.time_scales import has_weather, last_change, lifetime
from instar.model.model import Model, rebuilt, scope_of, with_values_of
from instar.numerics.drift import Sampled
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
_LARGEST_LOG = 400
"""Beyond this a total is too near the end of the range of numbers."""
_LEAST_ERROR = 1e-9
"""A share of L. An error that the solver's check shares with its run may be this large."""


def _trend_leaf(group: int) -> Expr:
    return leaf("parameter", ("trend", group))


def _removed(group: int) -> str:
    """The name of the variable L."""
    return f"log_removed_from_group_{group + 1}"


def _can_follow_total(model: Model, group: Sequence[str]) -> bool:
    """Whether it has members from the start, and always will."""
    lives = life_cycle(model).lives
    if not is_for_delays(model) or not set(group) <= set(lives):
        return False
    has_open_end = any(lives[name].duration is None for name in group)
    return has_open_end and bool(set(group) & set(started(model)))


def _without_trends(model: Model, groups: Groups, follows_totals: bool) -> Model:
    """With an extra loss for each group. A run must be given those that are constant."""
    cycle = life_cycle(model)
    losses = [_trend_leaf(k) for k in range(len(groups))]
    removed = {}
    for k, group in enumerate(groups):
        if follows_totals and _can_follow_total(model, group):
            total = add_up(leaf("count", name) for name in group)
            losses[k] = removed[_removed(k)] = (total - total**-1) / lifetime(model)
    loss_of = {name: loss for loss, group in zip(losses, groups, strict=True) for name in group}

    def removed_over(group: int, delay: Expr) -> Expr:
        if _removed(group) not in removed:
            return losses[group] * delay
        now = leaf("variable", _removed(group))
        return now - call("lag", now, delay)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        found = Expr(node.op, args, node.value)
        if node.op == "deaths" and node.value in loss_of:
            return found - loss_of[node.value] * leaf("count", node.value)
        for k, group in enumerate(groups if node.op == "lag" else ()):
            if any(is_reading(part, group) for part in walk(node.args[:1])):
                return found * call("exp", -removed_over(k, node.args[1]))
        return found

    if find(all_roots(model), "lag", "deaths"):
        cycle = cycle.rewritten(lambda root: fold([root], visit)[root])
    lives, variables = dict(cycle.lives), {**cycle.variables, **removed}
    for name, loss in loss_of.items():
        if name in lives:
            fate = Fate("", Trigger.RATE, loss, parent_goes_on=False)
            lives[name] = replace(lives[name], fates=(*lives[name].fates, fate))
        else:
            variables[name] -= loss * leaf("variable", name)
    if removed:
        written = {name: vars(own) for name, own in model.variables.items()}
        model = rebuilt(model, variables=written | {name: {"change": 0} for name in removed})
    return reinterpreted(model, cycle._replace(lives=lives, variables=variables))


def _kept(_: Model) -> dict[object, Model]:
    return {}


class _Runs:
    """Of one model."""

    def __init__(
        self, model: Model, groups: Groups, schedule: Schedule, seed: int, follows_totals: bool
    ) -> None:
        kept = scope_of(model).remember(_kept, model)
        key = (follows_totals, *map(tuple, groups))
        if key not in kept:
            kept[key] = _without_trends(model, groups, follows_totals)
        self._model = with_values_of(kept[key], model)
        self._groups = groups
        self._rtol = _RTOL_IN_WEATHER if has_weather(model) else _RTOL
        if not is_for_delays(model):
            self._rtol = _RTOL_OF_TRAITS
        self.weather = functools.partial(Courses(model, schedule.until, seed).tables, 0)
        self.trends = np.zeros(len(groups))
        self._is_constant = [_removed(k) not in self._model.variables for k in range(len(groups))]
        if any(self._is_constant):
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
            self.trends = np.where(np.isfinite(rates) & is_notable & self._is_constant, rates, 0)

    def run(self, times: Floats, weather: Known) -> Trajectory:
        trends = {_trend_leaf(k): np.float64(rate) for k, rate in enumerate(self.trends)}
        return integrate(self._model, times, self._rtol, None, {**weather, **trends})

    def totals(self, series: dict[str, Floats]) -> Floats:
        """By time and group."""
        return np.array([sum(np.abs(series[name]) for name in own) for own in self._groups]).T

    def removed(self, series: dict[str, Floats]) -> Floats:
        """L by time and group, where the loss follows the total."""
        none = np.zeros_like(next(iter(series.values())))
        return np.array([series.get(_removed(k), none) for k in range(len(self._groups))]).T


def _error_of_rate(runs: _Runs, run: Trajectory, group: int) -> float:
    """From the solver's estimate where the group is largest in the second half, since that is
    relative to a series's peak."""
    assert run.errors is not None
    totals = runs.totals(run.series)[:, group]
    peak = np.where(run.time >= run.time[-1] / 2, totals, 0).argmax()
    errors = run.errors()
    of_log = runs.totals(errors)[peak, group] / totals[peak] + runs.removed(errors)[peak, group]
    of_log += _LEAST_ERROR * abs(runs.removed(run.series)[peak, group])
    return float(of_log / run.time[peak])


def measure(
    models: Sequence[Model], groups: Groups, schedule: Schedule, seed: int, width: int
) -> Measured:
    """The growth of each group in each of the models, which differ only in their parameters."""
    may_follow = any(_can_follow_total(models[0], group) for group in groups)
    try:
        found, extreme = _measure(models, groups, schedule, seed, width, follows_totals=False)
        if extreme < _LARGEST_LOG or not may_follow:
            return found
    except ComputationError:
        if not may_follow:
            raise
    return _measure(models, groups, schedule, seed, width, follows_totals=True)[0]


def _measure(
    models: Sequence[Model],
    groups: Groups,
    schedule: Schedule,
    seed: int,
    width: int,
    follows_totals: bool,
) -> tuple[Measured, float]:
    """With the largest size of the log of a total, among groups that began with members."""
    samples, _ = schedule.samples()
    evenly = np.linspace(samples[0, 0], samples[-1, 0], _POINTS_FOR_MEANS, endpoint=False)
    times = np.unique(np.round(np.concatenate([[0], samples.ravel(), evenly]), _TIME_DIGITS))
    places, spread = (times.searchsorted(np.round(own, _TIME_DIGITS)) for own in (samples, evenly))
    logs = np.zeros((*samples.shape, len(models), len(groups), width))
    means = {name: np.zeros(len(models)) for name in [*models[0].stages, *models[0].variables]}
    background = {
        name: Sampled(np.zeros(len(models)), np.zeros((*samples.shape, len(models), width)))
        for name in background_of(models[0], groups)
    }
    error = extreme = work = 0.0
    with progress("Following the long run", len(models) * width) as advance:
        for variant, model in enumerate(models):
            runs = _Runs(model, groups, schedule, seed, follows_totals)
            for replicate, weather in enumerate(runs.weather(width)):
                run = runs.run(times, weather)
                work += run.work
                totals = runs.totals(run.series)
                with np.errstate(all="ignore"):
                    own = np.log(totals) + np.outer(times, runs.trends) + runs.removed(run.series)
                    extreme = np.abs(np.log(totals[:, totals[0] > 0])).max(initial=extreme)
                    logs[:, :, variant, :, replicate] = own[places]
                    for name, mean in means.items():
                        mean[variant] += run.series[name][spread].mean() / width
                    for name, felt in background.items():
                        felt.start[variant] = run.series[name][0]
                        felt.values[:, :, variant, replicate] = run.series[name][places]
                    if len(models) == 1 and replicate == 0:
                        error = _error_of_rate(runs, run, int(own[-1].argmax()))
                advance(variant * width + replicate)
    error = float(np.nan_to_num(error))
    return Measured(schedule.growth(logs), means, background, error, work), extreme
