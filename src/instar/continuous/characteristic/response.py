"""How a disturbance exp(root t) in the feedbacks changes the sums over one entrant's life.

With survivorship S, growth g, loss m and a disturbance e, let n be the change in the survivors of
each age, and x be S times the change in their trait. Subscripts are derivatives.

    dn/da = -(root + m) n - m_z x - S m_e e
    dx/da = (g_z - root - m) x + S g_e e
    change in a total of w = integral of (w n + w_z x + S w_e e) da

A threshold is crossed later by (S shift e - x) / g, for which time the rates before it still apply.
The pair (n, x) is called the deviation.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.arrays import Floats, Mask
from instar.continuous.characteristic.feedbacks import NoEquation
from instar.continuous.characteristic.life_path import Crossing, Finish, LifePath
from instar.continuous.characteristic.panels import (
    NODE_WEIGHTS,
    OVERLAPS,
    TO_FINE,
    running,
    transform_weights,
)
from instar.continuous.characteristic.stage_rates import (
    BY_FEEDBACK,
    BY_TRAIT,
    GROWTH,
    LOSS,
    VALUE,
    WEIGHTS,
)

_NUMBER = 0
_TRAIT = 1

# Logs of shares of a whole life, after discounting at the root.
_OMITTED = -21.0
"""What may lie beyond the last panel."""
_SKIPPED = -45.0
"""Panels beyond this are not summed."""
_FAINT_ECHO = -14.0
"""A threshold or an end of the stage that fewer reach leaves no mark on the equation."""
_BULK = -3.0

_SHORT_OF_POLE = 0.98
"""The transform of a life that has settled has a pole at minus its rate of loss."""


class Response:
    """`flow` enters the path. `entry` is the deviation on entry, by feedback."""

    def __init__(self, path: LifePath, is_ending: Mask, flow: float, entry: Floats) -> None:
        self._path = path
        self._is_ending = is_ending
        self._entry = entry
        panels = path.panels
        self._ages = panels.ages
        self._log_survival = panels.log_survival
        self._alive = flow * np.exp(self._log_survival)
        weights = panels.table[:, :, WEIGHTS]
        survival = np.exp(self._log_survival[:-1, None] - panels.loss.nodes)
        shares = survival * NODE_WEIGHTS * panels.halves[:, None]
        sums = flow * np.einsum("pn,pnsc->sc", shares, weights) + self._at_finish()
        self.sums = sums[:, VALUE]
        self.instant = sums[:, BY_FEEDBACK]
        """The change in the sums through their weights alone."""
        self.floor = self._floor(shares)
        """The transform holds for roots to the right of this."""
        self._prepare()

    def _at_finish(self) -> Floats:
        last = self._path.last
        if self._path.finish is Finish.LEAVES:
            return self._alive[-1] * last[WEIGHTS] * self._is_ending[:, None]
        if self._path.finish is Finish.FADES:
            return np.zeros(last[WEIGHTS].shape)
        if not last[LOSS, VALUE] > 0:
            raise NoEquation("some individuals never leave their stage")
        return self._alive[-1] / last[LOSS, VALUE] * last[WEIGHTS] * ~self._is_ending[:, None]

    def _floor(self, shares: Floats) -> float:
        path = self._path
        if path.finish is Finish.SETTLES:
            slowest = path.last[LOSS, VALUE] - max(path.last[GROWTH, BY_TRAIT], 0)
            return float(-_SHORT_OF_POLE * slowest)
        if path.finish is Finish.LEAVES or np.isinf(self._log_survival[-1]):
            return -np.inf
        # What was left out is judged by the last node, for the count and for each weight.
        weights = np.abs(path.panels.table[:, :, WEIGHTS, VALUE])
        parts = np.dstack([shares, shares[..., None] * weights])
        share = np.nanmax(parts[-1, -1] / parts.sum(axis=(0, 1)))
        return float((np.log(share) - _OMITTED) / self._ages[-1])

    def _prepare(self) -> None:
        """Within a panel, a deviation at one age is carried to a later one by a product of two
        matrices, one for each age. That makes every double integral a single one over the gap."""
        panels = self._path.panels
        table, halves = panels.table, panels.halves[:, None, None, None]
        spread = np.exp(panels.spread.nodes)
        # The extra loss so far of one whose trait was greater by 1 at the start of the panel.
        cost = running(table[..., LOSS, BY_TRAIT] * spread, panels.halves)

        weights = table[:, :, WEIGHTS, VALUE]
        by_trait = table[:, :, WEIGHTS, BY_TRAIT] * spread[..., None]
        effects = np.stack([weights, by_trait - weights * cost.nodes[..., None]], axis=-1)
        effects *= np.exp(-panels.loss.nodes)[..., None, None] * halves

        pushes = table[:, :, GROWTH, BY_FEEDBACK] / spread[..., None]
        deaths = table[:, :, LOSS, BY_FEEDBACK]
        causes = np.stack([pushes * cost.nodes[..., None] - deaths, pushes], axis=2)
        causes *= self._alive[:-1, None, None, None] * halves

        self._effects = np.einsum("fn,pnsd->pfsd", TO_FINE, effects)
        self._causes = np.einsum("fn,pndc->pfdc", TO_FINE[::-1], causes)
        earlier = np.moveaxis(np.tensordot(OVERLAPS, causes, (2, 1)), 2, 0)
        self._within = _paired(effects, earlier)
        self._across = np.zeros((len(halves), 2, 2))
        self._across[:, _NUMBER, _NUMBER] = 1
        self._across[:, _NUMBER, _TRAIT] = -cost.end
        self._across[:, _TRAIT, _TRAIT] = np.exp(panels.spread.end)
        self._across *= np.exp(-panels.loss.end)[:, None, None]

    def memory(self, growth: float) -> float:
        """The longest delay that matters to roots with this real part."""
        panels = self._path.panels
        ages = np.append(0, panels.node_ages)
        logs = np.append(0, self._log_survival[:-1, None] - panels.loss.nodes) - growth * ages
        bulk = ages[logs >= logs.max() + _BULK].max()
        marks = [panel + 1 for panel in self._path.crossings]
        if self._path.finish is Finish.LEAVES:
            marks.append(-1)
        echoes = self._ages[marks][self._discounted(growth)[marks] > _FAINT_ECHO]
        is_settled = self._path.finish is Finish.SETTLES
        afterwards = 1 / (self._path.last[LOSS, VALUE] + max(growth, 0)) if is_settled else 0
        return float(max(echoes.max(initial=bulk), afterwards))

    def _discounted(self, growth: float) -> Floats:
        return self._log_survival - growth * self._ages

    def __call__(self, roots: Any) -> Any:
        """By root, sum and feedback; without the `instant` part."""
        halves = self._path.panels.halves
        # A growing disturbance discounts the past, but not what it does to the old now.
        reached = np.flatnonzero(self._discounted(roots.real.min(initial=0)) > _SKIPPED)[-1]
        count = min(reached + 1, len(halves))
        rates = halves[:count, None] * roots
        weights = transform_weights(rates)
        effects = _transformed(weights, self._effects[:count])
        causes = _transformed(weights, self._causes[:count])
        change = _transformed(weights, self._within[:count]).sum(axis=0)
        delays = np.exp(-2 * rates)[..., None, None]
        deviation = np.tile(self._entry.astype(complex), (len(roots), 1, 1))
        for panel in range(count):
            change += _product(effects[panel], deviation)
            deviation = _product(self._across[panel], delays[panel] * deviation + causes[panel])
            if crossing := self._path.crossings.get(panel):
                change += self._crossed(crossing, deviation, self._alive[panel + 1])
        if count < len(halves) or self._path.finish is Finish.FADES:
            return change
        if self._path.finish is Finish.LEAVES:
            return change + self._on_leaving(roots, deviation)
        return change + self._once_settled(roots, deviation)

    def _crossed(self, crossing: Crossing, deviation: Any, alive: float) -> Any:
        """The change in the sums. The deviation is changed in place."""
        lateness = (alive * crossing.shift - deviation[:, _TRAIT]) / crossing.before[GROWTH, VALUE]
        drops = (crossing.before - crossing.after)[:, VALUE]
        deviation[:, _NUMBER] -= drops[LOSS] * lateness
        deviation[:, _TRAIT] += drops[GROWTH] * lateness
        return (drops[WEIGHTS] * ~self._is_ending)[:, None] * lateness[:, None]

    def _on_leaving(self, roots: Any, deviation: Any) -> Any:
        last = self._path.last
        lateness = -deviation[:, _TRAIT] / last[GROWTH, VALUE]
        # Those who leave late have longer to die, and a lateness that grows thins out the flow.
        flow = deviation[:, _NUMBER] - (last[LOSS, VALUE] + roots[:, None]) * lateness
        by_sum = np.where(self._is_ending[:, None], flow[:, None], lateness[:, None])
        return last[WEIGHTS, VALUE, None] * by_sum

    def _once_settled(self, roots: Any, deviation: Any) -> Any:
        """With constant rates, the integral of the deviation over all later ages is exact."""
        last = self._path.last
        time_left = self._alive[-1] / last[LOSS, VALUE]
        decay = last[LOSS, VALUE] + roots[:, None]
        trait = deviation[:, _TRAIT] + time_left * last[GROWTH, BY_FEEDBACK]
        trait /= decay - last[GROWTH, BY_TRAIT]
        number = deviation[:, _NUMBER] - time_left * last[LOSS, BY_FEEDBACK]
        number = (number - last[LOSS, BY_TRAIT] * trait) / decay
        weights = last[WEIGHTS] * ~self._is_ending[:, None]
        return _product(weights[:, [VALUE, BY_TRAIT]], np.stack([number, trait], axis=1))


def _paired(effects: Floats, earlier: Floats) -> Floats:
    """By panel, gap, sum and feedback: summed over the later node and the deviation."""
    panels, gaps, nodes, parts, feedbacks = earlier.shape
    later = effects.swapaxes(1, 2).reshape(panels, 1, effects.shape[2], nodes * parts)
    return later @ earlier.reshape(panels, gaps, nodes * parts, feedbacks)


def _transformed(weights: Any, values: Floats) -> Any:
    """From values by panel and fine node to integrals by panel and root."""
    panels, nodes, rows, columns = values.shape
    integrals = weights @ values.reshape(panels, nodes, rows * columns)
    return integrals.reshape(*weights.shape[:2], rows, columns)


def _product(matrices: Any, deviation: Any) -> Any:
    """Quicker than matmul for many matrices of two columns."""
    by_number = matrices[..., _NUMBER, None] * deviation[:, None, _NUMBER]
    return by_number + matrices[..., _TRAIT, None] * deviation[:, None, _TRAIT]
