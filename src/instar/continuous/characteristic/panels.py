"""The smooth stretches of a life, as panels on which every rate is a polynomial in age.

A panel's edges are values of the trait, and the time taken to cross it is the integral of
1 / growth. Panels are halved until their Legendre series have died away. Integrals against
exp(-root age) are exact for those series (Filon's rule), so no frequency is too high for a panel.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from instar.arrays import Floats, Mask
from instar.continuous.characteristic.feedbacks import NoEquation
from instar.continuous.characteristic.stage_rates import (
    BY_TRAIT,
    GROWTH,
    LOSS,
    VALUE,
    WEIGHTS,
    StageRates,
)

DEEPEST = -120.0
"""A life is followed until the log of its survivorship is this. Roots to the left of zero give
weight to the old, so it is far past where they matter to the equilibrium."""
_ORDER = 16
_RESOLVED = 1e-8
"""The last terms of a series, as a share of the function."""
_NEGLIGIBLE = 1e-10
"""The same, as a share of the integral over the whole life, for a panel with a singularity."""
_WEIGHT_OF_OLD = 0.15
"""That share is judged with survivorship to this power, again for the sake of roots to the left."""
_ROUNDING = 1e-13
_MOST_PANELS = 400
_MOST_HALVINGS = 80
_INVERSIONS = 8

_FILON_FROM = 25
"""A faster exponential, in units of half a panel, is beyond the Gauss rule."""
_FILON_TERMS = 24


def _series(order: int) -> tuple[Floats, Floats, Floats]:
    """Gauss nodes and weights, and the matrix from values there to Legendre coefficients."""
    nodes, weights = legendre.leggauss(order)
    basis = legendre.legvander(nodes, order - 1).T * weights * (np.arange(order)[:, None] + 0.5)
    return nodes, weights, basis


def _interpolation(points: Floats) -> Floats:
    return legendre.legvander(points, _ORDER - 1) @ _TO_SERIES


_NODES, NODE_WEIGHTS, _TO_SERIES = _series(_ORDER)
_TO_INTEGRAL = legendre.legint(_TO_SERIES, lbnd=-1)
_RUNNING = legendre.legvander(_NODES, _ORDER) @ _TO_INTEGRAL
"""From values at the nodes to the integral as far as each."""
# A product of two series has twice the degree, so transforms take twice the nodes.
_FINE, _FINE_WEIGHTS, _FINE_TO_SERIES = _series(2 * _ORDER)
TO_FINE = _interpolation(_FINE)


def _overlaps() -> Floats:
    """By gap, later node and earlier node: for the integral of f(age + gap) g(age) in a panel."""
    halves = (1 - _FINE[:, None]) / 2
    earlier = halves * (_NODES + 1) - 1
    later = earlier + _FINE[:, None] + 1
    weighted = _interpolation(later) * (halves * NODE_WEIGHTS)[..., None]
    return weighted.swapaxes(1, 2) @ _interpolation(earlier)


OVERLAPS = _overlaps()


def transform_weights(rates: Any) -> Any:
    """On a new last axis, by fine node: weights for the integral of f(x) exp(-rate (x + 1))."""
    weights = np.empty((*rates.shape, len(_FINE)), dtype=complex)
    is_fast = np.abs(rates) > _FILON_FROM
    weights[~is_fast] = _FINE_WEIGHTS * np.exp(-rates[~is_fast][:, None] * (_FINE + 1))
    if is_fast.any():
        inverse = 1 / rates[is_fast]
        at_end = np.exp(-2 * rates[is_fast])
        moments = [(1 - at_end) * inverse]
        moments.append((moments[0] - 1 - at_end) * inverse)
        for degree in range(1, _FILON_TERMS - 1):
            moments.append(moments[-2] + (2 * degree + 1) * inverse * moments[-1])
        weights[is_fast] = np.array(moments).T @ _FINE_TO_SERIES[:_FILON_TERMS]
    return weights


class Running(NamedTuple):
    """An integral over age from the start of each panel."""

    nodes: Floats
    end: Floats


class Panels(NamedTuple):
    """By panel, and then by node. The nodes are Gauss points in age."""

    edges: Floats
    """Values of the trait."""
    halves: Floats
    """Of the time taken to cross each."""
    table: Floats
    """Of the rates. A weight on those who end the stage has been multiplied by their hazard."""
    loss: Running
    spread: Running
    """The log of the factor by which a small difference in the trait has grown."""

    @property
    def log_survival(self) -> Floats:
        """At each edge."""
        return np.append(0, -np.cumsum(self.loss.end))

    @property
    def ages(self) -> Floats:
        """At each edge."""
        return np.append(0, np.cumsum(2 * self.halves))

    @property
    def node_ages(self) -> Floats:
        return self.ages[:-1, None] + self.halves[:, None] * (_NODES + 1)


def running(values: Floats, halves: Floats) -> Running:
    return Running(values @ _RUNNING.T * halves[:, None], values @ NODE_WEIGHTS * halves)


def resolved(rates: StageRates, edges: Floats) -> Panels:
    """Between these edges, as far as anyone survives."""
    for _ in range(_MOST_HALVINGS):
        panels, is_rough = _sampled(rates, edges)
        count = int(np.append(panels.log_survival[:-1] < DEEPEST, True).argmax())
        panels = _first(panels, count)
        is_rough = is_rough[:count] | _has_rough_rates(panels)
        if not is_rough.any():
            return panels
        if count > _MOST_PANELS:
            break
        rough = np.flatnonzero(is_rough)
        edges = np.insert(edges, rough + 1, (edges[rough] + edges[rough + 1]) / 2)
    raise NoEquation("the rates are too rough along a life")


def _first(panels: Panels, count: int) -> Panels:
    return Panels(
        panels.edges[: count + 1],
        panels.halves[:count],
        panels.table[:count],
        Running(*(part[:count] for part in panels.loss)),
        Running(*(part[:count] for part in panels.spread)),
    )


def _sampled(rates: StageRates, edges: Floats) -> tuple[Panels, Mask]:
    """And whether the time taken is unresolved in each."""
    starts = edges[:-1, None]
    half_widths = np.diff(edges)[:, None] / 2
    slowness = half_widths / rates.growth(starts + half_widths * (_NODES + 1))
    halves = slowness @ NODE_WEIGHTS / 2
    # Close to a stall, growth is a small difference of large numbers.
    noise = _ROUNDING * np.abs(starts / half_widths)[:, 0]
    is_rough = ~(_last_terms(slowness) <= (_RESOLVED + noise) * halves)
    traits = starts + half_widths * (_at_gauss_ages(slowness / halves[:, None]) + 1)
    table = rates.table(traits)
    loss = running(table[..., LOSS, VALUE], halves)
    hazard = np.zeros(traits.shape)
    if rates.is_drawn:
        lasting, at_edges = rates.law.logsf(traits), rates.law.logsf(edges)
        loss = Running(loss.nodes + at_edges[:-1, None] - lasting, loss.end - np.diff(at_edges))
        hazard = np.exp(rates.law.logpdf(traits) - lasting)
    table[:, :, WEIGHTS][:, :, rates.rules.is_ending] *= hazard[..., None, None]
    spread = running(table[..., GROWTH, BY_TRAIT], halves)
    return Panels(edges, halves, table, loss, spread), is_rough


def _at_gauss_ages(slowness: Floats) -> Floats:
    """Places in [-1, 1], by Newton's method, given the time that it takes to pass each node."""
    places = np.tile(_NODES, (len(slowness), 1))
    if np.abs(slowness - 1).max(initial=0) < _ROUNDING:
        return places
    slopes, ages = slowness @ _TO_SERIES.T, slowness @ _TO_INTEGRAL.T
    for _ in range(_INVERSIONS):
        polynomials = legendre.legvander(places, _ORDER)
        excess = (polynomials @ ages[..., None])[..., 0] - (_NODES + 1)
        places = np.clip(
            places - excess / (polynomials[..., :-1] @ slopes[..., None])[..., 0], -1, 1
        )
        if not (np.abs(excess) > _RESOLVED).any():
            break
    return places


def _last_terms(values: Floats) -> Floats:
    """The size of the end of the series along the second axis."""
    return np.abs(np.moveaxis(values, 1, -1) @ _TO_SERIES[-2:].T).sum(axis=-1)


def _has_rough_rates(panels: Panels) -> Mask:
    count, _, rows, columns = panels.table.shape
    survival = np.exp(-panels.loss.nodes)[..., None]
    spread = np.exp(panels.spread.nodes)[..., None]
    rates = panels.table.reshape(count, _ORDER, rows * columns)
    functions = np.concatenate([rates * survival, survival, survival * spread, 1 / spread], axis=2)
    errors = _last_terms(functions)
    sizes = np.abs(functions).max(axis=1)
    alive = np.exp(panels.log_survival[:-1])
    wholes = (panels.halves * alive) @ np.nan_to_num(sizes, posinf=0)
    weighted = errors * (panels.halves * alive**_WEIGHT_OF_OLD)[:, None]
    is_smooth = (errors <= _RESOLVED * sizes) | (weighted <= _NEGLIGIBLE * wholes)
    # A panel that nobody crosses half of may have no node at which anyone is alive.
    return ~is_smooth.all(axis=1) | (panels.loss.nodes[:, 0] > 1)
