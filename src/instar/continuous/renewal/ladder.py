"""The renewal equation at a series of resolutions, which gives a limit and its error."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.continuous.renewal.generator import cell_network, cells_per_rung
from instar.continuous.renewal.network import Network
from instar.continuous.renewal.paths import has_paths, path_network
from instar.continuous.renewal.solution import Renewal
from instar.errors import InputError, Notice, Undefined
from instar.evaluation.evaluate import Known, evaluate
from instar.expressions.trees import Expr, find
from instar.lifecycle.fates import Lives
from instar.lifecycle.validity import trait_range
from instar.numerics.extrapolation import romberg

Measure = Callable[[Renewal], Any]
Change = Callable[[Renewal, Network], float]
"""The change in a quantity from a rung to a network that differs slightly."""

_FINENESSES = (1, 2)
_PATH_ROUNDING = 1e-11
"""The relative error that two quadrature rules can share, and so do not show."""
_PATH_ERROR_TO_REPORT = 1e-5
"""Paths cannot be refined, so a warning is kept for errors that could matter."""
_LEAST_MESHES = 3
"""Fewer do not show the order of convergence."""
_SMALL_VALUE = 1e-3
"""For a smaller result, `rtol` is taken as a share of this."""
_SIDE_RTOL = 1e-4
"""Side figures ask for further meshes only to reach this accuracy."""

_NUDGE = 3e-5
"""The share by which a parameter is changed, to take a derivative."""
_SCALE_OF_ZERO = 1e-2
_CORNER = 0.02
"""There is no derivative if the slopes on the two sides differ by this share of their sum."""


class Ladder:
    """Two quadrature rules along the life history, or meshes that double until `rtol` is met."""

    def __init__(self, lives: Lives, known: Known, newborn: Floats | None, rtol: float) -> None:
        self.lives = lives
        self.known = known
        self.by_paths = has_paths(lives)
        self.rungs: list[Renewal] = []
        self.notices: list[Notice] = []
        self._newborn = newborn
        self._rtol = rtol
        self._levels: Sequence[int] = _FINENESSES if self.by_paths else cells_per_rung(lives)
        self._far = False
        """Whether stages are followed into their tails, which only a decline needs."""
        self._further: dict[int, Renewal] = {}
        self._nudged: dict[tuple[int, Expr, int, int], Network | None] = {}
        with np.errstate(all="ignore"):
            shortfall = self._climb()
        if shortfall > (max(rtol, _PATH_ERROR_TO_REPORT) if self.by_paths else rtol):
            message = f"The finest mesh reaches a relative error of {shortfall:.1g}, not {rtol:g}."
            self.notices.append(Notice("accuracy", message))

    def _network(self, known: Known, level: int) -> Network:
        build = path_network if self.by_paths else cell_network
        return build(self.lives, known, level, self._far)

    def _climb(self) -> float:
        """Add rungs, and give the relative error that is left."""
        least = len(_FINENESSES) if self.by_paths else _LEAST_MESHES
        shortfall = np.inf
        guess = None
        for level in self._levels:
            rung = Renewal(self._network(self.known, level), self._newborn, guess)
            if not self._far and self._needs_tails(rung):
                self._far = True
                self.rungs.clear()
                return self._climb()
            self.rungs.append(rung)
            with contextlib.suppress(Undefined):
                guess = None if self.by_paths else rung.r
                if rung.is_too_coarse and len(self._levels) > least:
                    self._levels = self._levels[1:]
                    del self.rungs[0]
            if len(self.rungs) >= least:
                shortfall = self._shortfall()
            if shortfall <= self._rtol:
                break
        return shortfall

    def _needs_tails(self, rung: Renewal) -> bool:
        has_traits = any(life.traits for life in self.lives.values())
        try:
            return has_traits and rung.decline is not None
        except Undefined:
            return False

    def _shortfall(self) -> float:
        """The worst relative error among the main results."""
        worst = 0.0
        measures = (lambda rung: rung.r, Renewal.net_reproductive_rate, Renewal.life_expectancy)
        for measure in measures:
            try:
                value, error = self.limit(measure)
            except Undefined:
                continue
            worst = max(worst, error / max(abs(value), _SMALL_VALUE))
        return worst

    def limit(self, measure: Measure) -> tuple[Any, Any]:
        """A quantity's best value, and its error."""
        with np.errstate(all="ignore"):
            return self.extrapolated([measure(rung) for rung in self.rungs])

    def extrapolated(self, by_rung: Sequence[Any]) -> tuple[Any, Any]:
        """The same, from its value on each rung."""
        values = [np.asarray(value, dtype=float) for value in by_rung]
        if self.by_paths:
            rough, best = values
            error = np.abs(best - rough) + _PATH_ROUNDING * np.abs(best)
        else:
            best, error = romberg(values, order=1, gain=1)
        return (best, error) if best.ndim else (float(best), float(error))

    def side_limit(self, measure: Measure, sizes: Callable[[Floats], Floats]) -> tuple[Any, Any]:
        """The same for a quantity that may converge more slowly than the main results. It gets
        finer meshes of its own while its errors are large beside the `sizes` of its values."""
        values = [measure(rung) for rung in self.rungs]
        best, error = self.extrapolated(values)
        for level in self._levels[len(self.rungs) :]:
            if not np.any(error > max(self._rtol, _SIDE_RTOL) * sizes(best)):
                break
            try:
                if level not in self._further:
                    self._further[level] = Renewal(self._network(self.known, level), self._newborn)
            except InputError as fault:
                raise Undefined(f"on a finer mesh, {fault}") from None
            values.append(measure(self._further[level]))
            best, error = self.extrapolated(values)
        return best, error

    def slope(self, rung: Renewal, parameter: Expr, change: Change) -> Any:
        """By differences, which also follow a threshold that the parameter moves."""
        value = self.known[parameter]
        found = [self._slope(rung, parameter, element, change) for element in range(np.size(value))]
        return np.array(found) if np.ndim(value) else found[0]

    def _slope(self, rung: Renewal, parameter: Expr, element: int, change: Change) -> float:
        level = self._levels[self.rungs.index(rung)]
        values = np.array(self.known[parameter])
        step = _NUDGE * (abs(values.flat[element]) or _SCALE_OF_ZERO)
        if self.by_paths and rung is self.rungs[0]:
            step *= 2  # so that the error of differencing shows between the two rules

        def slope_over(steps: int) -> float | None:
            key = (level, parameter, element, steps)
            if key not in self._nudged:
                moved = values.copy()
                moved.flat[element] += steps * step
                self._nudged[key] = self._network_if_valid({parameter: moved[()]}, level)
            network = self._nudged[key]
            if network is None or network.size != rung.network.size:
                return None
            return change(rung, network) / (steps * step)

        above = slope_over(1)
        below = slope_over(-1)
        if above is not None and below is not None:
            if abs(above - below) > _CORNER * abs(above + below) + _PATH_ROUNDING / step:
                raise Undefined("a rate has a jump or a corner at exactly this value")
            return (above + below) / 2
        near, far = (above, slope_over(2)) if below is None else (below, slope_over(-2))
        if near is None or far is None:
            raise Undefined("the model is not valid at nearby values")
        return 2 * near - far

    def _network_if_valid(self, changes: Known, level: int) -> Network | None:
        """An arrival at the very end of a range has its derivative from inside."""
        known = {**self.known, **changes}
        try:
            if _arrivals_outside(self.lives, known) > _arrivals_outside(self.lives, self.known):
                return None
            return self._network(known, level)
        except (InputError, Undefined):
            return None


def _arrivals_outside(lives: Lives, known: Known) -> int:
    """How many of the fixed points of arrival lie outside their range."""
    count = 0
    for route in (route for life in lives.values() for route in life.routes):
        for axis, value in enumerate(route.arrival):
            if not find([value], "draw", "trait"):
                low, high = trait_range(lives[route.target], axis, known)
                count += not low <= evaluate(value, known) <= high
    return count
