"""One individual's way through a stage, where growth is deterministic, as a quadrature rule."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.environment import laws
from instar.errors import InputError, Undefined
from instar.evaluation import switches
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.thresholds import flanks
from instar.expressions.trees import Expr, call, leaf
from instar.lifecycle.fates import Life
from instar.lifecycle.validity import check_rates, trait_range

_LAST_HAZARD, _LAST_AGE, _MOST_PIECES = 600.0, 1e12, 2_000


class Moments(NamedTuple):
    """Ages since entry, with the traits and the log of the weight at each."""

    ages: Floats
    states: Floats
    log_weights: Floats

    def known(self, part: Life) -> Known:
        return {trait.leaf: values for trait, values in zip(part.traits, self.states, strict=True)}


class LifePath(NamedTuple):
    lived: Moments
    """Weights are the time spent alive in the stage."""
    ended: Moments
    """Weights are the chance of reaching the end of the stage then."""
    immortal: bool
    course: Any
    """From ages to the traits and the log of the chance of still being in the stage."""


def follow(part: Life, start: Floats, known: Known, fineness: int, breaks: Any = ()) -> LifePath:
    """`fineness` 1 is a cheaper rule than 2, so that their difference shows the error. No
    panel of the rule spans any of the ages in `breaks`."""
    pieces, exits = _integrate(part, start, known, 10.0 ** (-8 - 2 * fineness))
    edges = np.unique(np.concatenate([[0.0], *(piece.t for piece in pieces)]))
    last = edges[-1]
    duration: Any = part.drawn_duration and laws.law(part.drawn_duration, known)

    def path(ages: Floats) -> Floats:
        values = np.tile(np.append(start, 0)[:, None], len(ages))
        for piece in pieces:
            if (within := (ages >= piece.t[0]) & (ages <= piece.t[-1])).any():
                values[:, within] = piece.sol(ages[within])
        return values

    clock = start[0] if duration is not None else 0.0
    edges = np.unique(np.concatenate([edges, breaks, _landmarks(duration, part) - clock]))
    edges = edges[(edges >= 0) & (edges <= last)]
    hazards = path(edges)[-1]
    even = np.interp(np.arange(0, hazards[-1], 2.0), hazards, edges)
    edges = np.unique(
        np.concatenate(
            [
                edges,
                even,
                np.linspace(0, last, 17),
                last * 0.7 ** np.arange(1, 100 if last > 1e6 else 40),
            ]
        )
    )

    def staying(ages: Floats) -> Floats:
        return _log_survival(duration, ages + clock) - _log_survival(
            duration, np.array([clock]), True
        )

    def moments(ages: Floats, log_weights: Floats) -> Moments:
        values = path(ages)
        kept = np.isfinite(log_weights)
        return Moments(ages[kept], values[:-1, kept], (log_weights - values[-1])[kept])

    with np.errstate(all="ignore"):
        ages, weights = (x.ravel() for x in laws.gauss_panels(edges, 4 + 4 * fineness))
        lived = moments(ages, np.log(weights) + staying(ages))
        end_ages, end_weights = [np.array([last])] * exits, [staying(np.array([last]))] * exits
        if isinstance(duration, laws.Points):
            left = np.array(duration.values, dtype=float) - clock
            end_ages.append(left[(left >= 0) & (left <= last)])
            end_weights.append(
                np.log(duration.weights)[(left >= 0) & (left <= last)]
                - _log_survival(duration, np.array([clock]), True)
            )
        elif duration is not None:
            end_ages.append(ages)
            end_weights.append(
                np.log(weights) + duration.logpdf(ages + clock) - duration.logsf(clock)
            )
        ended = moments(np.concatenate([[], *end_ages]), np.concatenate([[], *end_weights]))
        immortal = not exits and staying(edges[-1:])[0] - hazards[-1] > -40
    check_rates(part, {**known, **lived.known(part)})

    def course(ages: Floats) -> tuple[Floats, Floats]:
        values = path(np.minimum(ages, last))
        return values[:-1], np.where(ages < last, staying(ages) - values[-1], -np.inf)

    return LifePath(lived, ended, bool(immortal), course)


def _landmarks(duration: Any, part: Life) -> Floats:
    if duration is None:
        return np.zeros(0)
    points = (
        np.array(duration.values, dtype=float)
        if isinstance(duration, laws.Points)
        else laws.graded_quantiles(duration)
    )
    if points.min() < 0 and (isinstance(duration, laws.Points) or duration.cdf(0) > 1e-3):
        raise InputError(
            f"stages.{part.name}.duration", "it can be negative", "Use gamma() or lognormal()."
        )
    return points


def _log_survival(duration: Any, ages: Floats, inclusive: bool = False) -> Floats:
    if isinstance(duration, laws.Points):
        beyond = np.greater_equal if inclusive else np.greater
        return np.log(
            beyond(np.array(duration.values, dtype=float), ages[:, None])
            @ np.array(duration.weights)
        )
    return np.zeros(len(ages)) if duration is None else duration.logsf(ages)


class _Piece(NamedTuple):
    t: Floats
    sol: Any


def _integrate(
    part: Life, start: Floats, known: Known, tolerance: float
) -> tuple[list[_Piece], bool]:
    """The traits and the hazard, in pieces between the break points, and whether they leave the
    range."""
    leaves = [trait.leaf for trait in part.traits]
    rates = [*(t.growth for t in part.traits), part.loss, *(e.rate for e in part.routes)]
    ranges = np.array([trait_range(part, i, known) for i in range(len(leaves))]).reshape(-1, 2)
    marks = [
        call("lt", trait, point)
        for trait, (low, high) in zip(leaves, ranges, strict=True)
        for point in flanks(rates, trait, low, high if np.isfinite(high) else low + 200, known)
    ]
    held = switches.switched([*rates, *marks], leaves)
    if np.any(ranges[:, 0] == ranges[:, 1]):
        return [], True
    choose, pieces = Program(held.modes, known), list[_Piece]()
    age, values = 0.0, np.append(start, 0.0)
    ahead = values
    while len(pieces) < _MOST_PIECES:
        modes = choose(dict(zip(leaves, ahead, strict=False)))
        fixed = {**known, **{leaf("mode", k): mode for k, mode in enumerate(modes)}}
        smooth = _SmoothPiece(
            leaves, Program(held.roots[: len(values)], fixed), Program(held.guards, fixed), ranges
        )
        if not np.isfinite(smooth.slope(age, values)).all():
            check_rates(part, {**known, **dict(zip(leaves, values, strict=False))})
            raise Undefined(f"growth in {part.name} is not a number")
        piece, cause = smooth.integrate(age, values, tolerance)
        pieces.append(piece)
        age, values = piece.t[-1], piece.sol(piece.t[-1])
        if cause <= len(leaves):
            return pieces, cause < len(leaves)
        ahead = values + smooth.slope(age, values) * 1e-10 * (age + 1e-3)
    raise Undefined(f"growth in {part.name} keeps switching at a threshold")


class _SmoothPiece(NamedTuple):
    leaves: list[Expr]
    rates: Program
    guards: Program
    ranges: Floats

    @property
    def scale(self) -> Floats:
        widths = self.ranges[:, 1] - self.ranges[:, 0]
        return np.where(np.isfinite(widths), widths, 1)

    def slope(self, _: float, values: Floats) -> Floats:
        return np.array(self.rates(dict(zip(self.leaves, values, strict=False))))

    def margins(self, values: Floats, age: float) -> Floats:
        """To the ends of the ranges, to the last hazard that matters, and to each break point."""
        traits, hazard = values[:-1], values[-1]
        inside = np.minimum(traits - self.ranges[:, 0], self.ranges[:, 1] - traits)
        # A trait that only approaches the end of its range must not leave by rounding.
        slack = np.where(
            np.abs(self.slope(0, values)[:-1]) * age < 1e-5 * self.scale,
            1e-6 * self.scale * (age > 0),
            0,
        )
        guards = self.guards(dict(zip(self.leaves, values, strict=False)))
        return np.nan_to_num([*(inside + slack), _LAST_HAZARD - hazard, *guards], nan=1)

    def integrate(self, age: float, values: Floats, tolerance: float) -> tuple[_Piece, int]:
        """As far as the first margin that is used up, and which that is."""
        from scipy.integrate import LSODA, OdeSolution
        from scipy.optimize import brentq

        atol = tolerance * np.append(self.scale * 1e-3, 1)
        solver = LSODA(self.slope, age, values, _LAST_AGE, rtol=tolerance, atol=atol)
        ages, steps, cause = [age], list[Any](), len(self.leaves)
        while solver.status == "running" and len(steps) < 50_000:
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                raise Undefined(f"a rate becomes infinite {solver.t:.6g} time units into a stage")
            steps.append(step := solver.dense_output())
            ages.append(solver.t)
            crossed = np.flatnonzero(self.margins(solver.y, solver.t) < 0).tolist()
            if crossed:

                def first(k: int, step: Any = step) -> float:
                    def margin(t: float) -> float:
                        return float(self.margins(step(t), t)[k])

                    return (
                        brentq(margin, *ages[-2:], xtol=1e-300)
                        if margin(ages[-2]) > 0
                        else ages[-2]
                    )

                end, cause = min((first(k), k) for k in crossed)
                ages[-1] = max(end, np.nextafter(ages[-2], np.inf))
                break
        return _Piece(np.array(ages), OdeSolution(ages, steps)), cause
