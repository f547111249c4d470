"""The renewal equation at a series of resolutions, which gives a limit and its error."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.continuous.renewal.generator import cell_network, cells_per_rung
from instar.continuous.renewal.network import Network, has_paths, path_network
from instar.continuous.renewal.solution import Renewal
from instar.errors import InputError, Notice, Undefined
from instar.evaluation.evaluate import Known
from instar.expressions.trees import Expr
from instar.lifecycle.fates import Life
from instar.numerics.extrapolation import romberg


class Ladder:
    """Two quadrature rules along the life history, or meshes that double until `rtol` is met."""

    def __init__(
        self, parts: Mapping[str, Life], known: Known, newborn: Floats | None, rtol: float
    ) -> None:
        self.parts, self.known, self.by_paths = parts, known, has_paths(parts)
        self.rungs: list[Renewal] = []
        self.notices: list[Notice] = []
        self._levels: dict[Renewal, int] = {}
        self._nudged: dict[tuple[Any, ...], Network | None] = {}
        for level in (1, 2) if self.by_paths else cells_per_rung(parts):
            guess = vars(self.rungs[-1]).get("r") if self.rungs else None
            self.rungs.append(Renewal(self._network(known, level), newborn, guess))
            self._levels[self.rungs[-1]] = level
            if not self.by_paths and self._shortfall() <= rtol:
                return
        if not self.by_paths or self._shortfall() > max(rtol, 1e-5):
            message = (
                f"The finest mesh reaches a relative error of {self._shortfall():.1g}, not "
                f"{rtol:g}."
            )
            self.notices.append(Notice("accuracy", message))

    def _network(self, known: Known, level: int) -> Network:
        return (path_network if self.by_paths else cell_network)(self.parts, known, level)

    def _shortfall(self) -> float:
        """The worst relative error among the main results."""
        worst = 0.0 if len(self.rungs) > 2 or self.by_paths else np.inf
        for measure in (
            lambda rung: rung.r,
            Renewal.net_reproductive_rate,
            Renewal.life_expectancy,
        ):
            try:
                value, error = self.limit(measure)
                worst = max(worst, error / max(abs(value), 1e-3))
            except Undefined:
                continue
        return worst

    def limit(self, measure: Callable[[Renewal], Any]) -> tuple[Any, Any]:
        """A quantity's best value, and its error."""
        with np.errstate(all="ignore"):
            values = [np.asarray(measure(rung), dtype=float) for rung in self.rungs]
            if self.by_paths:
                best, error = values[1], np.abs(values[1] - values[0]) + 1e-11 * np.abs(values[1])
            else:
                best, error = romberg(values, order=1, gain=1)
        return (best, error) if best.ndim else (float(best), float(error))

    def slope(
        self, rung: Renewal, parameter: Expr, change: Callable[[Renewal, Network], float]
    ) -> Any:
        """By differences, which also follow a threshold that the parameter moves."""
        value = self.known[parameter]
        found = [self._slope(rung, parameter, element, change) for element in range(np.size(value))]
        return np.array(found) if np.ndim(value) else found[0]

    def _slope(
        self,
        rung: Renewal,
        parameter: Expr,
        element: int,
        change: Callable[[Renewal, Network], float],
    ) -> float:
        level, values = self._levels[rung], np.array(self.known[parameter])
        step = (3e-5 if level != 1 else 6e-5) * (abs(values.flat[element]) or 1e-2)

        def at(steps: int) -> float | None:
            key = (level, parameter, element, steps)
            if key not in self._nudged:
                moved = values.copy()
                moved.flat[element] += steps * step
                try:
                    self._nudged[key] = self._network({**self.known, parameter: moved[()]}, level)
                except (InputError, Undefined):
                    self._nudged[key] = None
            network = self._nudged[key]
            same = network is not None and len(network.loss) == len(rung.network.loss)
            return change(rung, network) / (steps * step) if network is not None and same else None

        above, below = at(1), at(-1)
        if above is not None and below is not None:
            if abs(above - below) > 0.02 * abs(above + below) + 1e-11 / step:
                raise Undefined("a rate has a jump or a corner at exactly this value")
            return (above + below) / 2
        near, far = (above, at(2)) if below is None else (below, at(-2))
        if near is None or far is None:
            raise Undefined("the model is not valid at nearby values")
        return 2 * near - far
