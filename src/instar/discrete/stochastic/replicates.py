"""Random runs of a discrete model, a block of replicates at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints
from instar.discrete.projection.transitions import transitions_of
from instar.discrete.stepping.stepper import OVERFLOW, Stepper
from instar.discrete.stepping.trajectory import starting_vector
from instar.discrete.stochastic.action_plan import ActionPlan, Acts
from instar.discrete.stochastic.replicate_kernel import run_stretch
from instar.discrete.stochastic.replicate_plan import ReplicatePlan
from instar.discrete.stochastic.replicate_records import ALL_WELL, Block, Draws
from instar.environment import inputs
from instar.environment.climate import Climate
from instar.environment.weather import Weather, kernel_stream
from instar.errors import ComputationError, InputError
from instar.evaluation import native
from instar.evaluation.calling import Rates
from instar.evaluation.evaluate import Program, constant
from instar.expressions.trees import TIME, Expr, leaf
from instar.lifecycle.actions import last_release
from instar.model.model import Model
from instar.numerics.runs import Runs, Watch
from instar.progress import announce_compiling

STRETCH = 512
"""The weather is drawn for this many steps at a time."""
_OUTCOMES_PER_CALL = 5_000_000
"""Some tenths of a second of the kernel, after which Python can be interrupted."""
_VALUES_PER_BLOCK = 4e6
_TOTALS_PER_BLOCK = 2e7
"""The random numbers depend on the width of a block. With this much room, the risk is the same for
any output of up to about 40,000 times."""


def input_stretches(
    stepper: Stepper, weather: Weather, steps: int
) -> Iterator[tuple[int, dict[Expr, Floats]]]:
    """By stretch of steps: the first, and each input and lagged draw by step and replicate."""
    model = stepper.model
    lagged = {n: k for n, k in stepper.lags.items() if inputs.is_lagged_draw(model, n)}
    lead = max(lagged.values(), default=0)
    recent = weather.draw(lead) if lead else {}
    for first in range(0, steps + 1, STRETCH):
        count = min(STRETCH, steps + 1 - first)
        drawn = weather.draw(count)
        if lead:
            recent = {
                name: np.vstack([recent[name][-lead:], values]) for name, values in drawn.items()
            }
        times = (first + np.arange(count)) * model.step
        for name in model.inputs.keys() - drawn.keys():
            course = inputs.course(model, name, times)
            inputs.require_cover(name, course[: steps - first], times[: steps - first])
            drawn[name] = np.repeat(course[:, None], weather.width, axis=1)
        found = {leaf("input", name): drawn[name] for name in model.inputs}
        yield (
            first,
            found
            | {n: recent[n.args[0].value][lead - k : lead - k + count] for n, k in lagged.items()},
        )


def whole_numbers(expected: Floats, stream: np.random.Generator) -> Floats:
    """Fractions of an individual are rounded up or down at random, which keeps the mean."""
    return (
        expected
        if np.all(expected % 1 == 0)
        else np.floor(expected + stream.random(expected.shape))
    )


def open_until(model: Model) -> float:
    """Before this time a release is still to come. It is clear of the rounding of any census."""
    return last_release(model) - model.step / 2


class ClassReplicates:
    """The compiled engine, for models without a state."""

    width = 504
    """Not a power of two, which would put all the rows in the same lines of the cache."""

    def __init__(
        self,
        stepper: Stepper,
        shown: list[int],
        watch: Watch,
        whole: bool,
        seed: int,
        is_observed: bool = False,
    ) -> None:
        """If it `is_observed`, `run` is to be given something that sees every series at every
        step, whatever is `shown`."""
        model = stepper.model
        self.stepper = stepper
        self._watch = watch._replace(series=watch.series or is_observed)
        self._whole = whole
        self._seed = seed
        plan, self._actions = plans_of(stepper)
        self._plan = plan
        self._due = stepper.due(shown[-1])
        self._open_until = open_until(model)
        self._climate = Climate(model)
        self._slots = np.full(shown[-1] + 1, -1)
        self._slots[shown] = np.arange(len(shown))
        self._start, self.notices = starting_vector(stepper)
        self.notices += stepper.notices
        self._variables = [constant(model, own.initial) for own in model.variables.values()]
        after = list(plan.after)
        self._defines = len(stepper.defines) if self._watch.series else 0
        if not self._watch.series:  # definitions are worked out only to be shown
            del after[len(self._variables) : len(self._variables) + len(stepper.defines)]
        self._after_rows = len(after)
        self._codes = [
            # One with no rows is never called.
            native.compiled(tuple(roots or plan.rates), plan.shared, plan.columns, for_many=True)
            for roots in (plan.rates, after, self._actions.values)
        ]
        ready = {
            code: Rates(code.address, code.constants(stepper.transitions.fixed))
            for code in set(self._codes)
        }
        self._rates, self._after, self._action_values = (ready[code] for code in self._codes)
        self._series = 1
        if watch.series:
            self._series += len(model.stages) + len(model.variables) + len(stepper.defines)
        per_replicate = len(shown) * self._series + 8 * len(plan.columns)
        widest = _VALUES_PER_BLOCK // per_replicate
        if not watch.series:
            widest = min(
                _VALUES_PER_BLOCK // (8 * len(plan.columns)), _TOTALS_PER_BLOCK // len(shown)
            )
        self.width = int(np.clip(widest, 1, self.width))
        announce_compiling(run_stretch, "the kernel for random runs")

    def run(
        self, index: int, width: int, observe: Callable[[int, Floats], None] | None = None
    ) -> Runs:
        """`observe` is given the first step of each stretch, and the values of all its steps."""
        plan, stream = self._plan, kernel_stream(self._seed, index)
        block = self._first_block(width, stream)
        acts = self._acts(width)
        runs = Runs.blank(self._slots[-1] + 1, self._series, width)
        weather = Weather(self._climate, self._seed, index, width)
        for first, slots, courses in self._pieces(weather):
            if first == 0:
                self._first_lags(block, courses)
            seen, rows = runs, slots
            if observe:
                seen = runs._replace(values=self._scratch(first, len(slots), width))
                rows = np.arange(len(slots))
            failed = run_stretch(
                plan.fates, acts, block, self._watch, seen, courses, rows, first, stream
            )
            for code in self._codes:
                code.raise_failure()
            if failed != ALL_WELL:
                raise self._failure(block, failed, bool(acts.has_failed[0]))
            if observe:
                observe(first, seen.values[: len(rows)])
                runs.values[slots[slots >= 0], 0] = seen.values[rows[slots >= 0], 0]
        return runs

    def _scratch(self, first: int, steps: int, width: int) -> Floats:
        """The kernel takes the last row for the last census, so earlier stretches get one more."""
        is_last = first + steps == len(self._slots)
        series = 1 + len(self._watch.counted) + len(self._variables) + self._defines
        return np.empty((steps if is_last else steps + 1, series, width))

    def _pieces(self, weather: Weather) -> Iterator[tuple[int, Ints, Floats]]:
        """For each call of the kernel: its first step, its slots, and its inputs."""
        plan = self._plan
        per_step = weather.width * (len(plan.fates.outcomes) + len(plan.columns))
        length = max(_OUTCOMES_PER_CALL // max(per_step, 1), 1)
        for first, given in input_stretches(self.stepper, weather, len(self._slots) - 1):
            stretch = self._slots[first : first + STRETCH]
            for start in range(0, len(stretch), length):
                slots = stretch[start : start + length]
                courses = np.array([given[node][start : start + length] for node in plan.inputs])
                yield first + start, slots, courses.reshape(-1, len(slots), weather.width)

    def _first_block(self, width: int, stream: np.random.Generator) -> Block:
        plan, stepper, classes = self._plan, self.stepper, self.stepper.layout.size
        columns = np.zeros((len(plan.columns), width))
        columns[: classes + len(self._variables)] = np.append(self._start, self._variables)[:, None]
        if self._whole:
            columns[:classes] = whole_numbers(columns[:classes], stream)
        flow_rows = 2 * len(stepper.layout.names) if plan.uses_flows else 0
        entries, deaths = np.split(columns[len(columns) - flow_rows :], 2)
        lags = np.array([stepper.lags[node] for node in plan.lags], dtype=np.intp)
        return Block(
            rates=self._rates,
            after=self._after,
            clock=np.zeros(1),
            columns=columns,
            rates_now=np.zeros((len(plan.rates), width)),
            after_now=np.zeros((self._after_rows, width)),
            following=np.zeros((classes, width)),
            entries=entries,
            deaths=deaths,
            totals=np.zeros(width),
            parents=np.zeros(width),
            draws=Draws.blank(width),
            held_at=np.zeros(width),
            past=np.zeros((len(lags), lags.max(initial=1), width)),
            lags=lags,
            variables=len(self._variables),
            defines=self._defines,
            step=stepper.model.step,
            whole=self._whole,
        )

    def _acts(self, width: int) -> Acts:
        return Acts(
            effects=self._actions.effects,
            members=self._actions.members,
            due=self._due,
            values=self._action_values,
            values_now=np.zeros((len(self._actions.values), width)),
            fraction=np.zeros(width),
            open_until=self._open_until,
            has_failed=np.zeros(1, dtype=bool),
        )

    def _first_lags(self, block: Block, weather: Floats) -> None:
        plan = self._plan
        first = self.stepper.layout.size + len(self._variables)
        block.columns[first : first + len(weather)] = weather[:, 0]
        for k, source in enumerate(plan.after[len(plan.after) - len(plan.lags) :]):
            given = dict(zip(plan.columns, block.columns, strict=True)) | {TIME: np.float64(0)}
            block.columns[first + len(weather) + k] = Program(
                [source], self.stepper.transitions.fixed
            )(given)[0]

    def _failure(self, block: Block, replicate: int, is_in_action: bool) -> Exception:
        """The plain stepper meets the same fault, and can say where it is."""
        state = dict(zip(self._plan.columns, block.columns[:, replicate], strict=True))
        known: dict[Expr, Any] = {
            node.value if node.op == "lagged" else node: value for node, value in state.items()
        }
        known[TIME] = block.clock[0]
        vector = block.columns[: self.stepper.layout.size, replicate].copy()
        try:
            if is_in_action:
                due = self._due[round(block.clock[0] / block.step)]
                self.stepper.act(np.flatnonzero(due).tolist(), vector, known)
            else:
                self.stepper.advance(vector, known)
        except InputError as error:
            return InputError(
                error.place,
                error.cause,
                f"{error.remedy} A random chance keeps its bounds if drawn from beta()."
                if self.stepper.model.inputs
                else error.remedy,
            )
        return ComputationError(
            f"t = {block.clock[0]:g}", "a rate is not a number", "Check the model's variables."
        )


def expected_series(model: Model, shown: list[int]) -> dict[str, Floats]:
    """A run without chance at these steps. It is far quicker than the plain stepper's."""
    stepper = Stepper(transitions_of(model))
    everyone = np.ones(len(model.stages), dtype=bool)
    watch = Watch(everyone, threshold=0.0, ceiling=OVERFLOW, series=True)
    runs = ClassReplicates(stepper, shown, watch, whole=False, seed=0).run(0, 1)
    names = [*model.stages, *model.variables, *stepper.defines]
    return dict(zip(names, runs.values[:, 1:, 0].T, strict=True))


def plan_of(stepper: Stepper) -> ReplicatePlan:
    return plans_of(stepper)[0]


def plans_of(stepper: Stepper) -> tuple[ReplicatePlan, ActionPlan]:
    """They are kept while the classes, the lags and the ages of newcomers stay the same."""
    transitions = stepper.transitions
    kept = transitions.scope.remember(_plans, stepper.model)
    newcomers = [*transitions.immigrants, *(own.release for own in stepper.effects if own.release)]
    ages = tuple(row for own in newcomers for row, _ in transitions.entering_ages(own))
    key = (id(transitions.terms), ages, *stepper.lags.values())
    if key not in kept:
        kept.clear()
        plan = ReplicatePlan(stepper)
        kept[key] = plan, ActionPlan(plan)
    return kept[key]


def _plans(_: Any) -> dict[Any, tuple[ReplicatePlan, ActionPlan]]:
    return {}
