"""The derivative of r or R0 by each parameter, at every resolution of a ladder."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from instar.continuous.renewal.ladder import PATH_ROUNDING, Ladder
from instar.continuous.renewal.networks.carried import carrying_routes
from instar.continuous.renewal.networks.network import Gradient, Network
from instar.continuous.renewal.sensitivity.cells import rates_in_cells
from instar.continuous.renewal.sensitivity.paths import PathWeights
from instar.continuous.renewal.sensitivity.weighted_rates import WeightedRates, parameters_in
from instar.continuous.renewal.solution import Renewal
from instar.errors import InputError, Undefined
from instar.evaluation.derivative import STEPS
from instar.evaluation.operations import Value
from instar.expressions.trees import Expr, find
from instar.lifecycle.fates import Life

_NUDGE_OF_RATES = 1e-6
_NUDGE_OF_NETWORK = 3e-5
"""The share by which a parameter is changed. A new network has the noise of its solver too."""
_ROUNDING_OF_SLOPE = 1e-9
"""The relative error of a difference that all rungs may share."""
_SCALE_OF_ZERO = 1e-2
_CORNER = 0.02
"""There is no derivative if the slopes on the two sides differ by this share of their sum."""

Change = Callable[[Renewal, Expr, Value], float | None]
"""In a quantity on one rung, if a parameter took another value. None if that is not valid."""


class Quantity(NamedTuple):
    gradient: Callable[[Renewal], Gradient | None]
    change: Callable[[Renewal, Network], float]
    """To a network that differs slightly."""


GROWTH_RATE = Quantity(Renewal.gradient_of_r, Renewal.change_in_r)
NET_REPRODUCTIVE_RATE = Quantity(Renewal.gradient_of_net_rate, Renewal.change_in_net_rate)


class _Difference(NamedTuple):
    slope: float
    gap: float
    """Between the slopes on the two sides."""


class _Adjoint(NamedTuple):
    sums: list[WeightedRates]
    unweighted: set[Expr]
    """The parameters whose effect the sums do not hold in full."""


class Slopes:
    def __init__(self, ladder: Ladder, quantity: Quantity) -> None:
        self._ladder = ladder
        self._quantity = quantity

    def by(self, parameter: Expr) -> tuple[Any, Any]:
        """The derivative and its error; for an array, one for each element."""
        if parameter not in self._shaping and self._is_weighted(parameter):
            try:
                return self._limit(parameter, self._change_in_rates, _NUDGE_OF_RATES)
            except Undefined:
                pass  # a corner or an overflow in the rates need not be one in the result
        return self.by_rebuilding(parameter)

    def by_rebuilding(self, parameter: Expr) -> tuple[Any, Any]:
        """The same from networks at nearby values, which follow a threshold that moves."""
        return self._limit(parameter, self._change_in_network, _NUDGE_OF_NETWORK)

    @functools.cached_property
    def _shaping(self) -> frozenset[Expr]:
        lives = self._ladder.lives.values()
        found = parameters_in(part for life in lives for part in _shape(life))
        if not self._ladder.by_paths:
            return found
        # Growth in one stage then decides where the path through the next begins.
        return found.union(*(_in_growth(life) for life in lives if carrying_routes(life)))

    @functools.cached_property
    def _adjoints(self) -> dict[Renewal, _Adjoint | None]:
        gradients = {rung: self._quantity.gradient(rung) for rung in self._ladder.rungs}
        return {
            rung: gradient and _adjoint(rung.network, gradient, self._shaping)
            for rung, gradient in gradients.items()
        }

    def _is_weighted(self, parameter: Expr) -> bool:
        """On all rungs, since only values that were found alike can be extrapolated."""
        return all(own and parameter not in own.unweighted for own in self._adjoints.values())

    def _change_in_rates(self, rung: Renewal, parameter: Expr, value: Value) -> float | None:
        adjoint = self._adjoints[rung]
        assert adjoint is not None
        readers = [own for own in adjoint.sums if parameter in own.parameters]
        try:
            change = sum(own.change(parameter, value) for own in readers)
        except InputError:
            return None
        return change if math.isfinite(change) else None

    def _change_in_network(self, rung: Renewal, parameter: Expr, value: Value) -> float | None:
        network = self._ladder.nearby(rung, parameter, value)
        return None if network is None else self._quantity.change(rung, network)

    def _limit(self, parameter: Expr, change: Change, nudge: float) -> tuple[Any, Any]:
        ladder = self._ladder
        values = np.array(ladder.known[parameter])

        def slope(rung: Renewal, element: int) -> _Difference:
            step = nudge * (abs(values.flat[element]) or _SCALE_OF_ZERO)
            if ladder.by_paths and rung is ladder.rungs[0]:
                step *= 2  # so that the error of differencing shows between the two rules

            def change_by(amount: float) -> float | None:
                moved = values.copy()
                moved.flat[element] += amount
                return change(rung, parameter, moved[()])

            return _difference(change_by, step)

        found = [[slope(rung, k) for k in range(values.size)] for rung in ladder.rungs]
        slopes, gaps = np.moveaxis(np.array(found), -1, 0).reshape(2, len(found), *values.shape)
        best, error = ladder.extrapolated(list(slopes))
        if ladder.by_paths:
            # A smooth curve's gap doubles with the step. What is left is a mild corner's.
            rough, fine = gaps
            error = error + abs(fine - rough / 2)
        return best, error + _ROUNDING_OF_SLOPE * abs(best)


def _difference(change_by: Callable[[float], float | None], step: float) -> _Difference:
    """Central, or at the edge of the valid values one-sided and of the same order."""

    def slope_over(steps: int) -> float | None:
        change = change_by(steps * step)
        return None if change is None else change / (steps * step)

    above = slope_over(1)
    below = slope_over(-1)
    if above is not None and below is not None:
        if abs(above - below) > _CORNER * abs(above + below) + PATH_ROUNDING / step:
            raise Undefined("a rate has a jump or a corner at exactly this value")
        return _Difference((above + below) / 2, gap=above - below)
    near, far = (above, slope_over(2)) if below is None else (below, slope_over(-2))
    if near is None or far is None:
        raise Undefined("the model is not valid at nearby values")
    return _Difference(2 * near - far, gap=0)


def _adjoint(network: Network, gradient: Gradient, shaping: frozenset[Expr]) -> _Adjoint:
    found = _Adjoint(list(rates_in_cells(network, gradient)), set())
    for cells in network.cells:
        life = cells.life
        if life.name not in network.meshes:
            # An endless path with constant rates is held as a cell, whose weights know no growth.
            found.unweighted.update(_in_growth(life))
    for node, path in network.paths.items():
        weights = PathWeights(path, gradient.entries[node], gradient)
        found.sums.extend(weights.of_flows_and_loss())
        if in_growth := _in_growth(path.way.life) - shaping:
            if of_growth := weights.of_growth():
                found.sums.append(of_growth)
            else:
                found.unweighted.update(in_growth)
    return found


def _in_growth(life: Life) -> frozenset[Expr]:
    return parameters_in(trait.growth for trait in life.traits)


def _shape(life: Life) -> Iterator[Expr]:
    """Whatever decides where individuals arrive, where rates jump and where the stage ends."""
    for trait in life.traits:
        yield from (trait.low, trait.high)
    if life.drawn_duration:
        yield from (life.drawn_duration, life.traits[0].growth)
    for route in life.routes:
        yield from route.arrival
    for outsiders in (*life.founders, *life.immigrants):
        yield from outsiders.arrival
    for node in find(life.rates(), *STEPS, "mod", "if"):
        # The values of an interpolation table, which come third, do not decide the segment.
        deciders = node.args[:1] if node.op == "if" else node.args[:2]
        if find(deciders, "trait"):
            yield from deciders
