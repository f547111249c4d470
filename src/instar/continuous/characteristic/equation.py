"""The characteristic matrix of an equilibrium, at the state that solves the model exactly.

At a root of zero the matrix is the Jacobian of the conditions for an equilibrium. So Newton's
method first removes the mesh's error from the state, to which the roots can be very sensitive.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from instar.arrays import Floats, Mask
from instar.continuous.characteristic.feedbacks import Feedbacks, NoEquation, Role, Slopes
from instar.continuous.characteristic.life_path import Finish, life_path
from instar.continuous.characteristic.response import Response
from instar.continuous.characteristic.stage_rates import GROWTH, VALUE, StageRates, StageRules
from instar.continuous.galerkin.rates import Equations
from instar.environment import laws
from instar.errors import InstarError
from instar.evaluation.derivative import CORNERS
from instar.evaluation.evaluate import Program
from instar.expressions.trees import Expr, find, leaf, walk
from instar.numerics.characteristic import CharacteristicMatrix
from instar.numerics.continuation.dynamics import ExactValues
from instar.numerics.continuation.steady_state import REPORTED_AS_ZERO
from instar.numerics.tolerances import TINY

_SETTLED = 1e-9
"""A relative step of Newton's method, and a relative mismatch in a sum."""
_NOISE = 1e-4
"""A smaller mismatch that has stopped shrinking is rounding error, as it is next to a stall."""
_MOST_EVALUATIONS = 80
_MOST_FEEDBACKS = 300
"""Each sample of the equation is a full determinant of this size, and a count takes hundreds."""
_FURTHEST = 0.2
"""A state that has moved by a greater share is not the equilibrium that the mesh found."""
_CANCELLED = 1e-3
"""A sum or flow under this share of its terms is judged against them."""
_QUADRATURE = 1e-8
"""A bound on the relative error of an integral over lives, and of what Newton's method leaves."""
_NULL = 1e-8
"""The relative singular value that a conserved sum leaves."""


class OnElements(Protocol):
    """The Galerkin system, whose equilibrium is the first guess."""

    @property
    def equations(self) -> Equations: ...

    def read(self, state: Floats, expressions: Sequence[Expr]) -> list[float]: ...

    def conserved_among(self, present: Mask) -> Floats: ...


def matrices_at(
    system: OnElements, state: Floats, present: Mask, rare: bool
) -> list[CharacteristicMatrix]:
    """For those present, or else for the `rare`. The best comes first, and a second differs from it
    by its error. There are none if the model has no such equation."""
    try:
        with np.errstate(all="ignore"):
            feedbacks = Feedbacks(system.equations.cycle)
            values, inner = _on_mesh(system, state, present, feedbacks)
            if rare:
                return [_among_rare(system.equations, feedbacks, values, inner).matrix]
            conserved = len(system.conserved_among(present))
            block = _Block(system.equations, feedbacks, values, inner, conserved)
            return [own.matrix for own in _polished(block)]
    except (NoEquation, InstarError, np.linalg.LinAlgError):
        return []


def exact_values_at(system: OnElements, state: Floats, present: Mask) -> ExactValues | None:
    """Of the series that a simulation would report. None with a conserved sum, whose level the
    polishing does not hold."""
    equations = system.equations
    cycle = equations.cycle
    series = {name: leaf("count", name) for name in cycle.lives}
    series |= {name: leaf("variable", name) for name in cycle.variables} | dict(cycle.defines)
    if len(system.conserved_among(present)):
        return None
    try:
        with np.errstate(all="ignore"):
            feedbacks = Feedbacks(cycle)
            rules = [feedbacks.flat(root) for root in series.values()]
            values, inner = _on_mesh(system, state, present, feedbacks)
            block = _Block(equations, feedbacks, values, inner)
            found = _polished(block)
            # Each sum is known both as Newton's unknown and as its integral over lives.
            trials = [own.values for own in found]
            trials.append(np.where(block.changes, found[0].values, found[0].results))
            table = np.array([Program(rules, block.known_at(own))({}) for own in trials], float)
    except (NoEquation, InstarError, np.linalg.LinAlgError):
        return None
    best = np.where(np.abs(table[0]) < REPORTED_AS_ZERO, 0, table[0])
    errors = np.abs(table - best).max(axis=0) + _QUADRATURE * np.abs(best)
    return ExactValues(*(dict(zip(series, own.tolist(), strict=True)) for own in (best, errors)))


def _on_mesh(
    system: OnElements, state: Floats, present: Mask, feedbacks: Feedbacks
) -> tuple[dict[Expr, float], list[Expr]]:
    """The value of each feedback, and the leaves of those that belong to the present."""
    if len(feedbacks.by_leaf) > _MOST_FEEDBACKS:
        raise NoEquation("it is too large")
    sources = [own.source for own in feedbacks.by_leaf.values()]
    values = dict(zip(feedbacks.by_leaf, system.read(state, sources), strict=True))
    is_present = dict(zip(system.equations.spans, present, strict=True))
    return values, [key for key, own in feedbacks.by_leaf.items() if is_present[own.unit]]


class _Linearised(NamedTuple):
    matrix: CharacteristicMatrix
    values: Floats
    results: Floats
    """Of each rule or sum."""


class _Block:
    """The equations for some `leaves`, while the other feedbacks keep their `values`."""

    def __init__(
        self,
        equations: Equations,
        feedbacks: Feedbacks,
        values: dict[Expr, float],
        leaves: Sequence[Expr],
        conserved: int = 0,
    ) -> None:
        self._feedbacks = feedbacks
        self._leaves = leaves
        self._conserved = conserved
        self._known = {key: own for key, own in equations.known.items() if key.op != "trait"}
        self._known |= {key: np.float64(value) for key, value in values.items()}
        self.start = np.array([values[key] for key in leaves])
        own = [feedbacks.by_leaf[key] for key in leaves]
        self.changes = np.array([one.role is Role.CHANGES for one in own], dtype=bool)
        self._lags = np.array(
            [equations.lags[one.source] if one.role is Role.LAGS else 0 for one in own]
        )
        is_sum = [one.role in (Role.TOTAL, Role.ENDING) for one in own]
        self._ruled = np.flatnonzero(np.logical_not(is_sum))
        self._rules = Slopes([own[row].rule for row in self._ruled], leaves)
        self._stages: list[tuple[list[int], StageRules]] = []
        for name, motion in feedbacks.motion.items():
            if rows := [k for k, one in enumerate(own) if is_sum[k] and one.unit == name]:
                stage = equations.stages[name]
                sums = [own[row] for row in rows]
                self._stages.append(
                    (rows, StageRules(stage.life, motion, sums, leaves, stage.axes[0].tail))
                )

    def known_at(self, values: Floats) -> dict[Expr, Any]:
        return self._known | dict(zip(self._leaves, values, strict=True))

    def at(self, values: Floats) -> _Linearised:
        known = self.known_at(values)
        table = np.zeros((len(values), 1 + len(values)))
        table[self._ruled] = self._rules.at(known)
        results, slopes = table[:, 0], table[:, 1:]
        lagged = slopes * (self._lags > 0)[:, None]
        instant = slopes - lagged - np.diag(~self.changes)
        stages = [(rows, list(self._responses(rules, known))) for rows, rules in self._stages]
        floor = -np.inf
        for rows, responses in stages:
            for response in responses:
                results[rows] += response.sums
                instant[rows] += response.instant
                floor = max(floor, response.floor)
        if not (np.isfinite(table).all() and np.isfinite(instant).all() and floor < 0):
            raise NoEquation("the sums have no derivative, or do not converge")

        def delayed(roots: Any) -> Any:
            found = np.exp(-roots[:, None] * self._lags)[..., None] * lagged
            for rows, responses in stages:
                for response in responses:
                    found[:, rows] += response(roots)
            return found

        def memory(growth: float) -> float:
            by_stage = (max((one.memory(growth) for one in own), default=0) for _, own in stages)
            return float(self._lags.sum() + sum(by_stage))

        matrix = CharacteristicMatrix(
            self.changes, instant, delayed, memory, floor, self._conserved
        )
        return _Linearised(matrix, values, results)

    def _responses(self, rules: StageRules, known: dict[Expr, Any]) -> Iterator[Response]:
        rates = StageRates(rules, known)
        for key, entrants in self._feedbacks.by_leaf.items():
            if entrants.role is not Role.ENTERS or entrants.unit != rules.life.name:
                continue
            own = np.array([key is other for other in self._leaves], dtype=float)
            moves: Floats = np.zeros(len(own))
            if find([entrants.arrival], "feedback"):
                moves = Slopes([entrants.arrival], self._leaves).at(known)[0, 1:]
            if moves.any() and rates.law is not None:
                raise NoEquation("the age on entry to a drawn duration varies")
            for start, high, share in _starts(rates, laws.law(entrants.arrival, known)):
                path = life_path(rates, float(np.clip(start, rates.low, high)), high)
                leaves_below = path.finish is Finish.LEAVES and path.last[GROWTH, VALUE] < 0
                if leaves_below and rules.life.name in self._feedbacks.leaving_at_top:
                    raise NoEquation("the trait that is passed on is not the top of its range")
                flow = share * known[key]
                entry = np.array([share * own, flow * moves * (rates.low <= start <= high)])
                yield Response(path, rules.is_ending, flow, entry)


def _starts(rates: StageRates, arrival: Any) -> Iterator[tuple[float, float, float]]:
    """The trait on entry, the top of the range, and the share of the entrants."""
    if not isinstance(arrival, laws.Points):
        raise NoEquation("entrants do not start from a few points")
    for start, share in zip(arrival.values, arrival.weights, strict=True):
        if not isinstance(rates.law, laws.Points):
            yield float(start), rates.high, float(share)
            continue
        # Whoever enters at an age draws among the durations that reach it.
        durations, chances = np.array(rates.law, dtype=float)
        chances = chances * (durations >= min(start, durations[chances > 0].max()))
        for duration, chance in zip(durations, chances / chances.sum(), strict=True):
            if chance > 0:
                yield float(start), duration, float(share * chance)


def _among_rare(
    equations: Equations, feedbacks: Feedbacks, values: dict[Expr, float], inner: list[Expr]
) -> _Linearised:
    # A sum over residents can be one of the rare: those whom a rare disease infects, for example.
    rare = [
        key
        for key, own in feedbacks.by_leaf.items()
        if key not in inner or (own.role is Role.TOTAL and abs(values[key]) < REPORTED_AS_ZERO)
    ]
    rules = [own.rule for own in feedbacks.by_leaf.values()]
    for corner in find([*rules, *sum(feedbacks.motion.values(), ())], *CORNERS):
        if corner.op in ("min", "max") and all(set(walk([arg])) & set(rare) for arg in corner.args):
            raise NoEquation("the rates are not linear even when rare")
    block = _Block(equations, feedbacks, values | dict.fromkeys(rare, 0.0), rare)
    return block.at(block.start)


def _polished(block: _Block) -> list[_Linearised]:
    """At the exact equilibrium, and then at the step before if it took any."""
    values = block.start
    here = block.at(values)
    sizes = _sizes(here, values)
    step, mismatch = _newton_step(here, values, sizes)
    if max(np.abs(step / sizes).max(), mismatch) < _SETTLED:
        return [here]
    for _ in range(_MOST_EVALUATIONS):
        there = block.at(values + step)
        # Past a stall nobody reaches a threshold, and from there no slope leads back.
        if ((there.results == 0) & (here.results != 0) & ~block.changes).any():
            step /= 2
            continue
        is_small = np.abs(step / sizes).max() < _SETTLED
        values = values + step
        before = mismatch
        step, mismatch = _newton_step(there, values, sizes)
        if np.abs((values - block.start) / sizes).max() > _FURTHEST:
            break
        if is_small and (before < _SETTLED or before / 2 < mismatch < _NOISE):
            return [there, here]
        here = there
    raise NoEquation("no exact equilibrium was found near that of the mesh")


def _sizes(here: _Linearised, values: Floats) -> Floats:
    """Against which a change in each feedback is judged."""
    terms = np.abs(here.matrix.instant) @ np.abs(values) * ~here.matrix.changes
    sizes = np.maximum(np.abs(values), _CANCELLED * terms)
    return np.where(sizes > REPORTED_AS_ZERO, sizes, 1)


def _newton_step(here: _Linearised, values: Floats, sizes: Floats) -> tuple[Floats, float]:
    """And the largest relative mismatch between a feedback and its sum or rule."""
    matrix = here.matrix
    residual = here.results - values * ~matrix.changes
    scaled = matrix.at(np.zeros(1, dtype=complex))[0].real * sizes
    if not np.isfinite(scaled).all():
        raise NoEquation("the sums have no derivative")
    rows = np.abs(scaled).max(axis=1) + TINY
    if matrix.conserved:
        rows = np.maximum(rows, np.abs(matrix.instant) @ sizes)
        step = np.linalg.lstsq(scaled / rows[:, None], residual / rows, rcond=_NULL)[0]
    else:
        step = np.linalg.solve(scaled / rows[:, None], residual / rows)
    return step * sizes, float(np.abs(residual / sizes)[~matrix.changes].max(initial=0))
