"""The elements of one stage: where their edges lie, and how individuals move among them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.continuous.galerkin.elements import Elements, elements
from instar.continuous.meshes import duration_law
from instar.environment import laws
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.thresholds import thresholds
from instar.expressions.trees import ZERO, Expr, find, leaf, number, substitute
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.fates import Life
from instar.lifecycle.validity import trait_range
from instar.numerics.continuation.dynamics import tensor

SHORTEST = 1e-8
"""Stands for a delay of zero."""


class StageElements:
    def __init__(
        self,
        part: Life,
        roots: Sequence[Expr],
        known: Known,
        order: int,
        like: StageElements | None = None,
    ) -> None:
        self.part = part
        law: Any = part.drawn_duration and duration_law(part, known)
        self.axes: list[Elements] = []
        for position, trait in enumerate(part.traits):
            (low, high), breaks, tail = trait_range(part, position, known), [], 0.0
            if law and position == 0:
                breaks, high = [law.support()[0], *law.ppf([0.01, 0.9])], law.support()[1]
            if np.isinf(high):
                tail = (
                    like.axes[position].tail
                    if like
                    else float(law.std())
                    if breaks
                    else _lifespan(part, position, low, known)
                )
                breaks = breaks or [low + 0.937 * tail]
            top = max(high, low + SHORTEST) if not tail else max(breaks) + 64 * tail
            edges = [low]
            for point in sorted([*breaks, *thresholds(roots, trait.leaf, low, top, known)]):
                if edges[-1] + 1e-9 * (top - low) < point < top - 1e-9 * (top - low):
                    edges.append(point)
            self.axes.append(elements(tuple(edges + [top] * (not tail)), order, tail))
        self.shape = tuple(len(axis.points) for axis in self.axes)
        self.size = int(np.prod(self.shape))
        grids = np.meshgrid(*(axis.points for axis in self.axes), indexing="ij")
        self.traits = {
            trait.leaf: grid.ravel() for trait, grid in zip(part.traits, grids, strict=True)
        }
        self.own = {leaf("own", node.value): z[:, None, None] for node, z in self.traits.items()}
        self.volumes = tensor(axis.weights for axis in self.axes)[0]
        self.hazard = _hazard(law, grids[0].ravel()) if law else 0.0

    def motion(
        self, numbers: Floats, growths: Sequence[Any], spreads: Sequence[Any]
    ) -> tuple[Floats, Floats]:
        """By row: the change as traits change, and those who reach the end of the stage."""
        ending = self.hazard * numbers
        change = -ending
        for k, (axis, growth, spread) in enumerate(zip(self.axes, growths, spreads, strict=True)):
            turned = functools.partial(self._turned, numbers.shape, k)
            moved, left = axis.transport(turned(numbers), turned(growth))
            if self.part.traits[k].diffusion is not ZERO:
                moved += turned(spread * numbers) @ axis.diffusion
            change = change + moved.swapaxes(k + 1, -1).reshape(numbers.shape)
            ending = ending + left.swapaxes(k + 1, -1).reshape(numbers.shape)
        return change, ending

    def _turned(self, shape: tuple[int, ...], axis: int, values: Any) -> Floats:
        return np.broadcast_to(values, shape).reshape(-1, *self.shape).swapaxes(axis + 1, -1)

    def arrivals(self, arrival: Sequence[Expr], known: Known) -> Floats:
        """By origin, if that matters, and node."""
        shares = np.ones((1, 1))
        for axis, value in zip(self.axes, arrival, strict=True):
            shares = shares[:, :, None] * axis.arrivals(laws.law(value, known))[:, None, :]
            shares = shares.reshape(len(shares), -1)
        return shares

    def carried(self, coarse: StageElements, numbers: Floats) -> Floats:
        """The same density, from a lower order."""
        pairs = zip(coarse.axes, self.axes, strict=True)
        onto = tensor(old.basis(new.points) for old, new in pairs)
        return onto @ (numbers / coarse.volumes) * self.volumes


def _hazard(law: Any, ages: Floats) -> Floats:
    with np.errstate(all="ignore"):
        rates = np.exp(law.logpdf(ages) - law.logsf(ages))
    return np.where(np.isfinite(rates), rates, rates[np.isfinite(rates)].max())


def _lifespan(part: Life, position: int, low: float, known: Known) -> float:
    """Roughly how far an endless trait gets, which sets the scale of its last element."""
    spans = np.geomspace(1e-4, 1e6, 200)
    loss = substitute(part.loss, dict.fromkeys(find([part.loss], *CHANGING), number(1e-6)))
    others = {t.leaf: np.float64(trait_range(part, i, known)[0]) for i, t in enumerate(part.traits)}
    (rates,) = Program([loss], {**known, **others, part.traits[position].leaf: low + spans})({})
    reached = np.cumsum(np.nan_to_num(rates) * np.diff(spans, prepend=0)) > 1
    return float(spans[reached.argmax()]) if reached.any() else 1.0
