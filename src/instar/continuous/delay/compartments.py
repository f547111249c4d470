"""How each stage holds its individuals: in well-mixed compartments, or in queues that delay
them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints, Mask
from instar.continuous.delay.balance import Balance
from instar.errors import InputError, located
from instar.evaluation.evaluate import Known, evaluate
from instar.expressions import distributions
from instar.expressions.trees import Expr
from instar.lifecycle.fates import Life, Outcome
from instar.lifecycle.interpret import life_cycle
from instar.model.model import Model, scope_of

FIXED, DEVELOPING, LAG = range(3)
MOST_PHASES = 2_000


class Pools(NamedTuple):
    """Compartments. Each gets a share of its unit's inflow and of one earlier pool's outflow."""

    unit: Ints
    entry: Floats
    leaving: Floats
    """The rate of moving on."""
    last: Mask
    """Whether those who move on have finished the stage."""
    source: Ints
    share: Floats


class Queues(NamedTuple):
    """Delays. Individuals leave when the queue's clock has advanced by `span` since they
    entered."""

    unit: Ints
    entry: Floats
    span: Floats
    kind: Ints
    counted: Mask
    """Whether any rate reads the unit's count."""


class Plumbing:
    """The pools and queues for these parameter values, with who is in them at the start."""

    def __init__(self, model: Model, balance: Balance, known: Known, accuracy: float) -> None:
        self._scope, self._known, self._accuracy = scope_of(model), known, accuracy
        self._pools: list[tuple[int, float, float, bool, int, float]] = []
        self._queues: list[tuple[int, float, float, int]] = []
        self.start: list[float] = []
        self.founders: list[tuple[float, int, float]] = []
        """Progress, queue and number."""
        for unit, (name, life) in enumerate(balance.lives.items()):
            with located(f"stages.{name}"):
                self._add_stage(unit, life)
        for unit, (name, variable) in enumerate(model.variables.items(), len(model.stages)):
            with located(f"variables.{name}.initial"):
                self._pool(
                    unit, 1, 0, start=self._number(self._scope.bind(variable.initial), -math.inf)
                )
        for unit, lag in enumerate(balance.lags, len(balance.names) - len(balance.lags)):
            with located("lag()"):
                self._queues.append((unit, 1, self._number(lag.args[1]), LAG))
        kinds = (np.intp, float, float, bool, np.intp, float)
        self.pools = Pools(
            *(np.array([p[i] for p in self._pools], dtype=k) for i, k in enumerate(kinds))
        )
        kinds_ = (np.intp, float, float, np.intp)
        columns = [np.array([q[i] for q in self._queues], dtype=k) for i, k in enumerate(kinds_)]
        self.queues = Queues(*columns, balance.is_counted[columns[0]])  # type: ignore[call-arg]

    def _number(self, bound: Expr, least: float = 0) -> float:
        value = bound.value if bound.op == "number" else float(evaluate(bound, self._known))
        if not (value >= least and math.isfinite(value)):
            raise InputError(
                "", f"it is {value:g}", "Give a finite number" + ", 0 or more." * (least == 0)
            )
        return float(value)

    def _pool(self, unit: int, entry: float, leaving: float, last: bool = False, source: int = -1,
              share: float = 0, start: float = 0) -> int:  # fmt: skip
        self._pools.append((unit, entry, leaving, last, source, share))
        self.start.append(start)
        return len(self._pools) - 1

    def _add_stage(self, unit: int, life: Life) -> None:
        duration = life.duration
        with located("initial"):
            groups = [
                (self._number(own.amount), self._progress(life, own)) for own in life.founders
            ]
        if not life.traits:
            self._pool(unit, 1, 0, start=sum(count for count, _ in groups))
        elif duration is not None and (gamma := gamma_parameters(duration, self._known)):
            shape, scale = gamma
            self._add_gamma(unit, shape, scale, 1, sum(n for n, progress in groups if not progress))
            for count, progress in groups:
                if progress:
                    self._add_gamma(unit, shape, scale * max(1 - progress, 1e-9), 0, count)
        else:
            with located("duration"):
                spans = [(1.0, 1.0)] if duration is None else self._spans(duration)
            for span, weight in spans:
                self._queues.append((unit, weight, span, FIXED if duration else DEVELOPING))
                queue = len(self._queues) - 1
                self.founders += [(progress, queue, n * weight) for n, progress in groups if n]

    def _progress(self, life: Life, founders: Outcome) -> float:
        """The share of the stage that these founders have behind them."""
        if not life.traits:
            return 0.0
        if life.drawn_duration:
            progress = self._number(founders.progress)
        else:
            length = float(evaluate(life.traits[0].high, self._known))
            progress = self._number(founders.arrival[0]) / max(length, 1e-300)
        if progress > 1:
            raise InputError(
                "", "they start past the end of the stage", "Keep progress from 0 to 1."
            )
        return progress

    def _spans(self, duration: Expr) -> list[tuple[float, float]]:
        if duration.op != "draw" or duration.value[0] != "choice":
            return [(self._number(distributions.mean(duration)), 1.0)]
        values, *weights = (np.array(evaluate(arg, self._known)) for arg in duration.args)
        if values.min() < 0:
            raise InputError("", f"it can be {values.min():g}", "Give durations of 0 or more.")
        shares = weights[0] if weights else np.ones(len(values))
        return list(zip(values.tolist(), (shares / shares.sum()).tolist(), strict=True))

    def _add_gamma(self, unit: int, shape: float, scale: float, entry: float, start: float) -> None:
        """A whole shape is a chain of exponential phases. For any other, the last few phases run at
        a random speed, since Gamma(k) = Beta(k, m - k) * Gamma(m); Gauss-Jacobi nodes stand for
        it."""
        from scipy.special import roots_sh_jacobi

        whole = abs(shape - round(shape)) < 1e-9
        mixed = 0 if whole else min(math.ceil(shape), 5)
        branches = [(1.0, 1.0)]
        if mixed:
            part = shape - (math.ceil(shape) - mixed)
            count = min(math.ceil(3 * self._accuracy ** (-1 / (2 * shape + 4))), 100)
            nodes, weights = roots_sh_jacobi(count, mixed - 1 + 1e-15, part)
            branches = list(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))
        common = round(shape) if whole else math.ceil(shape) - mixed
        trunk = -1
        for phase in range(common):
            first = float(phase == 0)
            trunk = self._pool(
                unit,
                entry * first,
                1 / scale,
                whole and phase == common - 1,
                trunk,
                1,
                start * first,
            )
        for length, weight in branches:
            source = trunk
            for phase in range(mixed):
                first = weight * (source < 0)
                source = self._pool(unit, entry * first, 1 / (scale * length), phase == mixed - 1,
                                    source, weight if phase == 0 else 1, start * first)  # fmt: skip


def gamma_parameters(duration: Expr, known: Known) -> tuple[float, float] | None:
    """The shape and scale of a gamma or exponential duration that has any spread."""
    if duration.op != "draw" or duration.value[0] not in ("gamma", "exponential"):
        return None
    given = {
        key: float(evaluate(value, known))
        for key, value in distributions.arguments(duration).items()
    }
    spread = given.get("sd", given["mean"])
    return ((given["mean"] / spread) ** 2, spread**2 / given["mean"]) if spread else None


def fits_plumbing(model: Model, known: Known) -> bool:
    """Whether every duration is fixed, a choice, or a gamma of a moderate shape."""
    for life in life_cycle(model).lives.values():
        duration = life.drawn_duration
        if duration is not None and duration.value[0] != "choice":
            gamma = gamma_parameters(duration, known)
            if duration.value[0] not in ("gamma", "exponential") or (
                gamma and gamma[0] > MOST_PHASES
            ):
                return False
    return True
