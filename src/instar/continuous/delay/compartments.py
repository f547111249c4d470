"""How each stage holds its individuals: in well-mixed compartments, or behind delays.

| the unit                             | is held in                                       |
|--------------------------------------|--------------------------------------------------|
| a stage without an end, a variable   | one compartment                                  |
| a gamma or exponential duration      | a chain of compartments (the linear chain trick) |
| a fixed duration, development, a lag | one delay                                        |
| a choice of durations                | a delay for each, with its share of the inflow   |

A compartment that is left at rate k obeys dx/dt = entry R + share k' x' - (D + k) x, where x' is
the compartment before it, and R and D are the inflow and per-capita loss of the whole unit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

from instar.continuous.delay.balance import Balance
from instar.environment import laws
from instar.errors import InputError, located
from instar.evaluation.evaluate import Known, evaluate
from instar.expressions import distributions
from instar.expressions.trees import ZERO, Expr
from instar.lifecycle.durations import duration_law
from instar.lifecycle.fates import Life, Outcome
from instar.lifecycle.interpret import life_cycle
from instar.model.model import Model, scope_of
from instar.numerics.tolerances import TINY

NO_SOURCE = -1
_MOST_PHASES = 2_000
"""A gamma duration of a larger shape is left to the methods that follow ages."""
_WHOLE = 1e-9
"""A shape this near to a whole number is one, since (mean / sd) ** 2 is rarely exact."""
_MOST_MIXED_PHASES = 5
"""More would smooth the mixture of `_branches` further, but each is repeated in every branch."""
_MOST_BRANCHES = 100
_LEAST_REMAINING = 1e-9
"""Founders at the very end of a gamma duration have this share left, so that rates are finite."""


@dataclass
class Compartment:
    unit: int
    entry: float = 0.0
    """Its share of the unit's inflow."""
    leaving: float = 0.0
    """The per-capita rate of moving on."""
    is_last: bool = False
    """Whether those who move on have finished the stage."""
    source: int = NO_SOURCE
    """The earlier compartment that feeds it."""
    share: float = 1.0
    """Its share of those who move on from the source."""
    initial: float = 0.0


class Timing(IntEnum):
    """What a delay's clock measures."""

    FIXED = 0
    """Time, for a stage with a duration."""
    DEVELOPING = 1
    """Progress, which runs at the stage's speed of development."""
    LAG = 2
    """Time, for a quantity that is read later. It holds no individuals."""


@dataclass
class Delay:
    """Individuals leave when its clock has advanced by `span` since they entered."""

    unit: int
    entry: float
    """Its share of the unit's inflow."""
    span: float
    timing: Timing


class Founders(NamedTuple):
    """Individuals who are behind a delay at the start."""

    progress: float
    delay: int
    number: float


class Gamma(NamedTuple):
    shape: float
    scale: float


class Layout:
    """The compartments and delays for these parameter values, with who is in them at the start."""

    def __init__(self, model: Model, balance: Balance, known: Known, accuracy: float) -> None:
        self._known = known
        self._accuracy = accuracy
        self.compartments: list[Compartment] = []
        self.delays: list[Delay] = []
        self.founders: list[Founders] = []
        for unit, life in enumerate(balance.lives.values()):
            self._add_stage(unit, life)
        for unit, (name, variable) in enumerate(model.variables.items(), len(balance.lives)):
            with located(f"variables.{name}.initial"):
                initial = self._number(scope_of(model).bind(variable.initial), signed=True)
            self.compartments.append(Compartment(unit, entry=1, initial=initial))
        for unit, lag in enumerate(balance.lags, len(balance.lives) + len(model.variables)):
            with located("lag()"):
                self.delays.append(Delay(unit, 1, self._number(lag.args[1]), Timing.LAG))

    def _number(self, bound: Expr, signed: bool = False) -> float:
        value = float(bound.value if bound.op == "number" else evaluate(bound, self._known))
        if not math.isfinite(value) or (value < 0 and not signed):
            remedy = "Give a finite number." if signed else "Give a finite number, 0 or more."
            raise InputError("", f"it is {value:g}", remedy)
        return value

    def _add_stage(self, unit: int, life: Life) -> None:
        with located(f"stages.{life.name}.initial"):
            groups = [
                (self._number(own.amount), self._progress(life, own)) for own in life.founders
            ]
        if not life.traits:
            initial = sum(number for number, _ in groups)
            self.compartments.append(Compartment(unit, entry=1, initial=initial))
        elif gamma := _gamma_duration(life, self._known):
            beginners = sum(number for number, progress in groups if progress == 0)
            self._add_chain(Compartment(unit, entry=1, initial=beginners), gamma)
            for number, progress in groups:
                if progress > 0:
                    # What is left of a gamma duration after a share of it is a shorter gamma.
                    rest = Gamma(gamma.shape, gamma.scale * max(1 - progress, _LEAST_REMAINING))
                    self._add_chain(Compartment(unit, initial=number), rest)
        else:
            for delay in self._delays(unit, life):
                for number, progress in groups:
                    if number > 0:
                        own = Founders(progress, len(self.delays), number * delay.entry)
                        self.founders.append(own)
                self.delays.append(delay)

    def _progress(self, life: Life, founders: Outcome) -> float:
        """The share of the stage that these founders have behind them."""
        if not life.traits:
            return 0.0
        if life.drawn_duration:
            progress = self._number(founders.progress)
        else:
            length = float(evaluate(life.traits[0].high, self._known))
            progress = self._number(founders.arrival[0]) / max(length, TINY)
        if progress > 1:
            cause = "they start past the end of the stage"
            raise InputError("", cause, "Keep progress from 0 to 1.")
        return progress

    def _delays(self, unit: int, life: Life) -> list[Delay]:
        if life.duration is None:
            return [Delay(unit, 1, 1, Timing.DEVELOPING)]
        if life.drawn_duration is None:
            with located(f"stages.{life.name}.duration"):
                return [Delay(unit, 1, self._number(life.duration), Timing.FIXED)]
        choice = duration_law(life, self._known)
        return [
            Delay(unit, float(share), float(span), Timing.FIXED)
            for span, share in zip(choice.values, choice.weights, strict=True)
        ]

    def _add_chain(self, first: Compartment, gamma: Gamma) -> None:
        """Phases whose total time has this distribution. `first` says who enters the chain.

        A whole shape k is k exponential phases in a row. For any other, the last m phases run at a
        random speed, since Gamma(a) = Beta(a, m - a) * Gamma(m): the chain forks into branches.
        """
        if abs(gamma.shape - round(gamma.shape)) < _WHOLE:
            self._add_phases(first, round(gamma.shape), 1 / gamma.scale)
            self.compartments[-1].is_last = True
            return
        mixed = min(math.ceil(gamma.shape), _MOST_MIXED_PHASES)
        common = math.ceil(gamma.shape) - mixed
        self._add_phases(first, common, 1 / gamma.scale)
        fork = len(self.compartments) - 1
        for length, weight in _branches(gamma.shape, common, self._accuracy):
            if common > 0:
                head = Compartment(first.unit, source=fork, share=weight)
            else:
                head = replace(first, entry=first.entry * weight, initial=first.initial * weight)
            self._add_phases(head, mixed, 1 / (gamma.scale * length))
            self.compartments[-1].is_last = True

    def _add_phases(self, head: Compartment, count: int, leaving: float) -> None:
        """Compartments in a row, each feeding the next."""
        for phase in range(count):
            if phase == 0:
                self.compartments.append(replace(head, leaving=leaving))
            else:
                before = len(self.compartments) - 1
                self.compartments.append(Compartment(head.unit, leaving=leaving, source=before))


def _branches(shape: float, common: int, accuracy: float) -> list[tuple[float, float]]:
    """The relative lengths and the weights of the branches that follow `common` whole phases.

    They are the Gauss-Jacobi rule for the beta distribution. Their number allows for an error that
    falls as a power of it, and faster the larger the shape.
    """
    from scipy.special import roots_sh_jacobi

    mixed = math.ceil(shape) - common
    count = min(math.ceil(3 * accuracy ** (-1 / (2 * shape + 4))), _MOST_BRANCHES)
    # With one mixed phase the first exponent would be exactly 0, where SciPy divides 0 by 0.
    lengths, weights = roots_sh_jacobi(count, mixed - 1 + 1e-15, shape - common)
    return list(zip(lengths.tolist(), (weights / weights.sum()).tolist(), strict=True))


def _gamma_duration(life: Life, known: Known) -> Gamma | None:
    """The stage's duration, if it is gamma or exponential and has any spread."""
    duration = _chosen_duration(life, known)
    if distributions.family_of(duration) not in ("gamma", "exponential"):
        return None
    arguments = distributions.arguments(duration)
    given = {key: float(evaluate(value, known)) for key, value in arguments.items()}
    mean = given["mean"]
    sd = given.get("sd", mean)
    scale = given.get("factor", 1) * sd**2 / mean
    return Gamma(shape=(mean / sd) ** 2, scale=scale) if scale > 0 else None


def _chosen_duration(life: Life, known: Known) -> Expr:
    return laws.chosen(life.drawn_duration or ZERO, lambda node: evaluate(node, known))


def why_no_phases(model: Model, known: Known) -> str:
    """The duration, if any, that is not fixed, a choice, or a gamma of a moderate shape."""
    for life in life_cycle(model).lives.values():
        duration = _chosen_duration(life, known)
        if duration.op != "draw":
            continue
        place, family = f"stages.{life.name}.duration", duration.value[0]
        if distributions.changes(duration).keys() - {"factor"}:
            return f"{place} is shifted or truncated"
        if family not in ("choice", "gamma", "exponential"):
            return f"{place} is {family}"
        gamma = _gamma_duration(life, known)
        if gamma and gamma.shape > _MOST_PHASES:
            return f"{place} has a shape above {_MOST_PHASES:,}"
    return ""
