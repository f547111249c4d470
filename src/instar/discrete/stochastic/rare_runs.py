"""Long runs of rare populations in discrete time, alone or among residents.

Each rare group of stages is scaled back to a total of 1 at every census, with what its lags
remember, and the logarithms of the factors add up to its growth.
"""

from __future__ import annotations

import collections
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.discrete.kernels.mesh_choice import MeshChoice, shaping_parameters
from instar.discrete.kernels.mesh_transitions import MeshTransitions
from instar.discrete.projection.transitions import transitions_of
from instar.discrete.stepping.stepper import FLOWS, Stepper, initial_vector
from instar.discrete.stochastic.batch import Batch, Moment
from instar.discrete.stochastic.replicates import STRETCH, input_stretches
from instar.environment.climate import Climate
from instar.environment.inputs import is_lagged_draw
from instar.environment.weather import Weather
from instar.evaluation.evaluate import constant, parameter_leaf
from instar.expressions.trees import TIME, Expr, find, leaf, walk
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.interpret import all_roots, has_state, life_cycle
from instar.lifecycle.long_run.background import background_of
from instar.lifecycle.long_run.series import is_reading
from instar.model.model import Model, scope_of
from instar.numerics.drift import Sampled
from instar.numerics.linear.spectrum import require_dense
from instar.numerics.log_growth import LogGrowth, Measured, Schedule
from instar.progress import progress
from instar.records import Record

Groups = Sequence[Sequence[str]]
Variant = Mapping[str, Any]
"""Values of some parameters."""

_CHECKED_EVERY = 5
_SHARE_FOR_MESH_ERROR = 0.2
_RESIDENT_RANGE = 1e100
"""Residents that leave this range, either way, are no longer checked."""


def has_changing_kernel(model: Model) -> bool:
    """Whether a kernel must be worked out anew for each step and replicate, which is slow."""
    routes = [route for life in life_cycle(model).lives.values() for route in life.routes]
    return bool(find([value for route in routes for value in route.arrival], *CHANGING))


class Run:
    """The rows run through the replicates of each variant in turn."""

    def __init__(
        self, models: Sequence[Model], groups: Groups, seed: int, width: int, mesh: Any, level: int
    ) -> None:
        """The models may differ only in single numbers that do not shape the classes."""
        model = models[len(models) // 2]
        transitions = transitions_of(model)
        if has_state(model):
            choice = MeshChoice(transitions, mesh, founded=False)
            transitions = MeshTransitions(transitions, choice.meshes(0 if mesh else level))
        self.stepper = stepper = Stepper(transitions)
        self.width = width
        self._repeats = len(models)
        self._weather = Weather(Climate(model), seed, 0, width)
        self._groups = groups
        self._batch = Batch(
            stepper,
            {
                parameter_leaf(model, name): self._column([own.parameters[name] for own in models])
                for name, value in model.parameters.items()
                if any(own.parameters[name] != value for own in models)
            },
        )
        variables = [[constant(m, own.initial) for own in m.variables.values()] for m in models]
        self.state = np.repeat(
            [np.append(initial_vector(transitions), own) for own in variables], width, axis=0
        )
        """By row: the classes, and then the variables."""
        self.names = [*model.stages, *model.variables]
        self.unit_of = np.append(stepper.layout.stage_of, range(len(model.stages), len(self.names)))
        self.unit_of = self.unit_of.astype(np.intp)
        is_member = np.array([[name in group for group in groups] for name in self.names])
        self._members = is_member.reshape(len(self.names), -1)[self.unit_of] * 1.0
        self.felt = background_of(model, groups)
        units = [self.names.index(name) for name in self.felt]
        self._in_felt = (self.unit_of[:, None] == units) * 1.0
        self.logs = np.zeros((len(self.state), len(groups)))
        """By row and group: the log of its total."""

    def _column(self, by_variant: Sequence[Any]) -> Floats:
        return np.repeat(by_variant, self.width)[:, None]

    @property
    def felt_totals(self) -> Floats:
        """By name, variant and replicate."""
        return (self.state @ self._in_felt).T.reshape(len(self.felt), self._repeats, self.width)

    def _rescale(self, scale: Floats) -> None:
        totals = np.abs(self.state) @ self._members
        factors = np.where((totals > 0) & (totals < np.inf), totals, 1)
        self.state /= factors @ self._members.T + (1 - self._members.sum(axis=1))
        scale += np.log(factors)
        self.logs = np.where(totals > 0, scale, -np.inf) + 0 * totals

    def _group_of(self, lag: Expr) -> int | None:
        nodes = walk([lag.args[0]])
        found = [k for k, own in enumerate(self._groups) if any(is_reading(n, own) for n in nodes)]
        return found[0] if found else None

    def moments(self, steps: int) -> Iterator[Moment]:
        """The censuses 0 to `steps`. `state` and `logs` are those of the latest."""
        stepper, model = self.stepper, self.stepper.model
        size = stepper.layout.size
        lags = {n: self._group_of(n) for n in stepper.lags if not is_lagged_draw(model, n)}
        past: dict[Expr, Any] = {n: collections.deque(maxlen=stepper.lags[n]) for n in lags}
        after = (*life_cycle(model).variables.values(), *(node.args[0] for node in lags))
        variables = [leaf("variable", name) for name in model.variables]
        scale = np.zeros_like(self.logs)
        for step, known in enumerate(self._outside(steps)):
            self._rescale(scale)
            known |= {node: self.state[:, [size + k]] for k, node in enumerate(variables)}
            moment = Moment(self._batch, self.state[:, :size], known)
            for node, group in lags.items():  # in order of dependence
                if step == 0:
                    moment.known[node] = self._before_the_start(moment, node)
                    continue
                value, then = past[node][0]
                shrink = 1 if group is None else np.exp(then[:, [group]] - scale[:, [group]])
                moment.known[node] = value * shrink
            yield moment
            if step % _CHECKED_EVERY == 0 and step < steps:
                moment.check(self._rows_in_range(), everything=step == 0)
            following = moment.following()
            values = moment.columns(after)
            for node, value in zip(lags, values[len(variables) :], strict=True):
                past[node].append((value, scale.copy()))
            self.state = np.hstack([following, *values[: len(variables)]])

    def _before_the_start(self, moment: Moment, lag: Expr) -> Floats:
        """Everything had its initial value, and nothing flowed."""
        nothing = dict.fromkeys(find([lag], *FLOWS), np.float64(0))
        return Moment(self._batch, moment.numbers, moment.known | nothing).columns(lag.args[:1])[0]

    def _outside(self, steps: int) -> Iterator[dict[Expr, Any]]:
        step = self.stepper.model.step
        for first, given in input_stretches(self.stepper, self._weather, steps):
            tiled = {node: np.tile(values, self._repeats) for node, values in given.items()}
            for k in range(min(STRETCH, steps + 1 - first)):
                now = {node: values[k][:, None] for node, values in tiled.items()}
                yield now | {TIME: np.float64((first + k) * step)}

    def _rows_in_range(self) -> Any:
        is_resident = (self._members.sum(axis=1) == 0) & (
            self.unit_of < len(self.stepper.layout.names)
        )
        totals = (
            self.state[:, is_resident].sum(axis=1)
            if is_resident.any()
            else np.ones(len(self.state))
        )
        return np.flatnonzero((totals > 1 / _RESIDENT_RANGE) & (totals < _RESIDENT_RANGE))


def measure(
    models: Sequence[Model],
    groups: Groups,
    schedule: Schedule,
    seed: int,
    width: int,
    mesh: Any = None,
) -> Measured:
    """The growth of each group in each of the models, which differ only in their parameters."""
    together = [models] if _can_run_together(models) else [[model] for model in models]
    found = [_measured(Run(own, groups, seed, width, mesh, 0), schedule) for own in together]
    growth = LogGrowth(np.concatenate([own.growth.by_quarter for own in found], axis=1))
    means = {name: np.hstack([own.means[name] for own in found]) for name in found[0].means}
    background = {n: _joined([own.background[n] for own in found]) for n in found[0].background}
    if not has_state(models[0]) or mesh or len(models) > 1:
        return Measured(growth, means, background)
    short = schedule.scaled(_SHARE_FOR_MESH_ERROR)
    coarse, fine = (
        _measured(Run(models, groups, seed, 1, None, own), short).growth.rate for own in (0, 1)
    )
    is_known = np.isfinite(coarse) & np.isfinite(fine)
    error = 2 * float(np.abs(coarse[is_known] - fine[is_known]).max(initial=0))
    return Measured(growth, means, background, error)


def _joined(by_variants: Sequence[Sampled]) -> Sampled:
    starts, values = zip(*by_variants, strict=True)
    return Sampled(np.concatenate(starts), np.concatenate(values, axis=2))


def _can_run_together(models: Sequence[Model]) -> bool:
    first = models[0]
    differing = {n for own in models for n, x in own.parameters.items() if x != first.parameters[n]}
    drawn = [getattr(source, "distribution", None) for source in first.inputs.values()]
    drawn += [getattr(source, "autocorrelation", None) for source in first.inputs.values()]
    drawn += [x for own in first.inputs.values() for x in getattr(own, "correlation", {}).values()]
    in_weather = find(map(scope_of(first).bind, filter(None, drawn)), "parameter", "array")
    in_lags = find([node.args[1] for node in find(all_roots(first), "lag")], "parameter", "array")
    apart = {*shaping_parameters(first), *(node.value for node in (*in_weather, *in_lags))}
    return not differing & {*apart, *scope_of(first).arrays}


def _measured(run: Run, schedule: Schedule) -> Measured:
    times, _ = schedule.samples()
    wanted = np.rint(times / run.stepper.model.step).astype(int)
    logs = dict.fromkeys(wanted.ravel().tolist(), run.logs)
    start = run.felt_totals
    felt = dict.fromkeys(logs, start)
    sums = np.zeros_like(run.state)
    first, last = wanted[0, 0], wanted[-1, 0]
    with progress("Following the long run", wanted.max()) as advance, np.errstate(all="ignore"):
        for step, _moment in enumerate(run.moments(wanted.max())):
            if step in logs:
                logs[step] = run.logs
                felt[step] = run.felt_totals
            if first <= step < last:
                sums += run.state
            advance(step)
    found = np.array([[logs[step] for step in mark] for mark in wanted.tolist()])
    found = found.reshape(*wanted.shape, -1, run.width, found.shape[-1]).swapaxes(-1, -2)
    means = sums.reshape(-1, run.width, sums.shape[1]).mean(axis=1) / (last - first)
    by_name = {name: means[:, run.unit_of == k].sum(axis=1) for k, name in enumerate(run.names)}
    courses = np.array([[felt[step] for step in mark] for mark in wanted.tolist()])
    background = {n: Sampled(start[k, :, 0], courses[:, :, k]) for k, n in enumerate(run.felt)}
    return Measured(schedule.growth(found), by_name, background)


def surfaces(
    model: Model, part: Sequence[str], schedule: Schedule, seed: int, width: int
) -> Record:
    """For a linear model: the derivatives of the growth rate of one part by the entries of its
    kernel. With w(t) its structure and v(t) its reproductive value, that for the entry (i, j) is
    the mean of v_i(t + 1) w_j(t) / v(t + 1) A(t) w(t) (Tuljapurkar 1990)."""
    run = Run(
        [model],
        [[name] for name in model.stages if name not in part] + [part],
        seed,
        width,
        None,
        0,
    )
    layout, transitions = run.stepper.layout, run.stepper.transitions
    require_dense(layout.size, "a stochastic sensitivity")
    burn_in, steps = (round(time / model.step) for time in (schedule.burn_in, schedule.until))
    is_inside = np.isin(layout.names, part)[layout.stage_of]
    with np.errstate(all="ignore"):
        moments = list(run.moments(steps))[burn_in:]
    counted = len(moments) - min(burn_in, len(moments) // 2)
    sensitivity, elasticity = np.zeros((2, layout.size, layout.size))
    for row in range(width):
        worth = is_inside * 1.0
        for step, moment in reversed(list(enumerate(moments))):
            evaluate = moment.of_row(row)
            rates = [np.maximum(rate, 0) for rate in evaluate(transitions.rates, None)]
            matrix = transitions.matrix(transitions.terms, rates, evaluate)
            earlier, structure = matrix.left(worth) * is_inside, moment.numbers[row] * is_inside
            if step < counted:
                effects = np.outer(worth / (earlier @ structure), structure)
                sensitivity += effects
                elasticity += effects * matrix.dense()
            worth = earlier / earlier.sum()
    time = counted * width * model.step
    return Record(
        classes=layout.labels(), sensitivity=sensitivity / time, elasticity=elasticity / time
    )
