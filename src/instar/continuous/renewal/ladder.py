"""The renewal equation at a series of resolutions, which gives a limit and its error."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.continuous.renewal.networks.generator import cell_network, cells_per_rung
from instar.continuous.renewal.networks.network import Network
from instar.continuous.renewal.networks.paths import has_paths, path_network, paths_without
from instar.continuous.renewal.solution import Renewal
from instar.errors import InputError, Notice, Undefined
from instar.evaluation.evaluate import Known, evaluate
from instar.evaluation.operations import Value
from instar.expressions.trees import Expr, find
from instar.lifecycle.fates import Lives
from instar.lifecycle.validity import trait_range
from instar.numerics.extrapolation import romberg

Measure = Callable[[Renewal], Any]

_FINENESSES = (1, 2)
PATH_ROUNDING = 1e-11
"""The relative error that two quadrature rules can share, and so do not show."""
_PATH_ERROR_TO_REPORT = 1e-5
"""Paths cannot be refined, so a warning is kept for errors that could matter."""
_LEAST_MESHES = 3
"""Fewer do not show the order of convergence."""
_SMALL_VALUE = 1e-3
"""For a smaller result, `rtol` is taken as a share of this."""
_SIDE_RTOL = 1e-4
"""Side figures ask for further meshes only to reach this accuracy."""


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
        self._nudged: dict[tuple[Renewal, Expr, bytes], Network | None] = {}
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
            error = np.abs(best - rough) + PATH_ROUNDING * np.abs(best)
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

    def nearby(self, rung: Renewal, parameter: Expr, value: Value) -> Network | None:
        """The rung's network at another value of a parameter, if it is valid and has as many
        nodes."""
        key = (rung, parameter, value.tobytes())
        if key not in self._nudged:
            network = self._network_if_valid(rung, parameter, value)
            self._nudged[key] = network if network and network.size == rung.network.size else None
        return self._nudged[key]

    def _network_if_valid(self, rung: Renewal, parameter: Expr, value: Value) -> Network | None:
        """An arrival at the very end of a range has its derivative from inside."""
        known = {**self.known, parameter: value}
        level = self._levels[self.rungs.index(rung)]
        try:
            if _arrivals_outside(self.lives, known) > _arrivals_outside(self.lives, self.known):
                return None
            if not self.by_paths:
                return self._network(known, level)
            kept = paths_without(rung.network, parameter)
            return path_network(self.lives, known, level, self._far, kept)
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
