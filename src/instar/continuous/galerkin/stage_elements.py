"""The elements of one stage: where their edges lie, and how individuals move among them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous.galerkin.chosen_durations import ChosenDurations
from instar.continuous.galerkin.elements import SHORTEST, Elements, elements
from instar.environment import laws
from instar.errors import InputError
from instar.evaluation.evaluate import Known, Program, evaluate
from instar.evaluation.thresholds import SAME_BREAK, thresholds
from instar.expressions.trees import ZERO, Expr, find, leaf, number, substitute, walk
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.durations import duration_law
from instar.lifecycle.fates import Life, Trait
from instar.lifecycle.validity import trait_range
from instar.numerics.continuation.dynamics import tensor
from instar.numerics.trajectory import Profile

_BULK_QUANTILES = (0.01, 0.9)
"""Edges at these put one element over the bulk of a duration's distribution."""
_TAIL_START = 0.937
"""In widths of the tail: about 1, but odd, so that it meets no threshold."""
_TAILS_SEARCHED = 64
"""Thresholds are sought for this many widths of the tail beyond the last edge."""
_TRIAL_SPANS = np.geomspace(1e-4, 1e6, 200)
_PROFILE_POINTS = 200
_NEGLIGIBLE = 1e-10
"""The share of an endless stage that its profile may leave out at each node."""
_HARDLY_ANY = 1e-6
"""Stands for all that changes, when a stage's length is guessed."""


class Motion(NamedTuple):
    """By state and node."""

    change: Floats
    """In numbers, as traits change and the stage ends."""
    ending: Floats
    """The flow of those who reach the end of the stage."""


class StageElements:
    """Edges land on the thresholds of `roots`. Tails keep the widths of those in `like`, so that
    they do not move with the parameters."""

    def __init__(
        self,
        life: Life,
        roots: Sequence[Expr],
        known: Known,
        order: int,
        like: StageElements | None = None,
    ) -> None:
        self.life = life
        law = duration_law(life, known) if life.drawn_duration else None
        placing = _Placing(life, roots, known, order)
        self.axes: list[Elements | ChosenDurations] = []
        for position in range(len(life.traits)):
            tail = like.axes[position].tail if like else 0
            if law is None or position > 0:
                self.axes.append(placing.over_range(position, tail))
            elif isinstance(law, laws.Points):
                self.axes.append(placing.over_choices(law))
            else:
                self.axes.append(placing.over_distribution(law, tail))
        self.shape = tuple(len(axis.points) for axis in self.axes)
        grids = np.meshgrid(*(axis.points for axis in self.axes), indexing="ij")
        self.traits = {
            trait.leaf: grid.ravel() for trait, grid in zip(life.traits, grids, strict=True)
        }
        self.own = {leaf("own", node.value): z[:, None, None] for node, z in self.traits.items()}
        """The traits as `self` reads them, which varies along an axis of its own."""
        self.volumes = tensor(axis.weights for axis in self.axes)[0]
        self._shrinks = [_shrinks_out(trait, {**known, **self.traits}) for trait in life.traits]
        self.hazard: Any = 0.0
        if law is not None and not isinstance(law, laws.Points):
            self.hazard = _hazard(law, grids[0].ravel())

    @property
    def is_endless(self) -> bool:
        return any(axis.tail for axis in self.axes)

    def motion(self, numbers: Floats, growths: Sequence[Any], diffusions: Sequence[Any]) -> Motion:
        """With a row of numbers for each state, and a growth and a diffusion for each trait."""
        ending = self.hazard * numbers
        change = -ending
        for k in range(len(self.axes)):
            moved, left = self.motion_along(k, numbers, growths[k], diffusions[k])
            change = change + moved
            ending = ending + left
        return Motion(change, ending)

    def motion_along(self, trait: int, numbers: Floats, growth: Any, diffusion: Any) -> Motion:
        axis = self.axes[trait]
        is_same_for_all = np.ndim(growth) == 2 and growth.shape[1] == 1
        if is_same_for_all and isinstance(axis, Elements):
            growth = growth.reshape(-1, *[1] * len(self.axes))
        elif np.ndim(growth):
            growth = self._along(trait, np.broadcast_to(growth, numbers.shape))
        moved, left = axis.transport(self._along(trait, numbers), growth)
        if self.life.traits[trait].diffusion is not ZERO:
            assert isinstance(axis, Elements)  # a clock does not diffuse
            moved += self._along(trait, diffusion * numbers) @ axis.diffusion
        return Motion(
            *(own.swapaxes(trait + 1, -1).reshape(numbers.shape) for own in (moved, left))
        )

    def _along(self, trait: int, values: Floats) -> Floats:
        """With an axis for each trait, and this one's last."""
        return values.reshape(-1, *self.shape).swapaxes(trait + 1, -1)

    def shares_above(self, trait: Expr, thresholds: Floats) -> Floats:
        """By threshold and node."""
        position = list(self.traits).index(trait)
        axis = self.axes[position]
        assert isinstance(axis, Elements)
        return axis.shares_above(thresholds)[:, np.indices(self.shape)[position].ravel()]

    @property
    def traits_on_elements(self) -> list[Expr]:
        pairs = zip(self.traits, self.axes, strict=True)
        return [trait for trait, axis in pairs if isinstance(axis, Elements)]

    def arrivals(self, arrival: Sequence[Expr], known: Known) -> Floats:
        """By origin, if that matters, and node. Two traits are drawn independently."""
        by_trait = []
        for axis, value, shrinks in zip(self.axes, arrival, self._shrinks, strict=True):
            by_trait.append(axis.arrivals(laws.law(value, known), shrinks))
        return _products(by_trait)

    def profile(self, numbers: Floats) -> Profile:
        """At even points, and at the nodes, which crowd towards any jump."""
        density = numbers.reshape(self.shape)
        axes = {}
        for k, (trait, axis) in enumerate(zip(self.life.traits, self.axes, strict=True)):
            along = np.abs(numbers).reshape(self.shape).swapaxes(k, 0).reshape(self.shape[k], -1)
            is_held = along.sum(axis=1) >= _NEGLIGIBLE * along.sum()
            nodes = (
                axis.points[axis.points <= axis.points[is_held].max()] if axis.tail else axis.points
            )
            even = np.linspace(nodes.min(), nodes.max(), _PROFILE_POINTS // len(self.axes) ** 2)
            axes[trait.name] = np.union1d(nodes, even)
            density = (density.swapaxes(k, -1) @ axis.densities(axes[trait.name]).T).swapaxes(k, -1)
        return Profile(axes, density)

    def carried(self, coarse: StageElements, numbers: Floats) -> Floats:
        """The same density, from a lower order."""
        density = (numbers / coarse.volumes).reshape(coarse.shape)
        for k, (fine, own) in enumerate(zip(self.axes, coarse.axes, strict=True)):
            density = (density.swapaxes(k, -1) @ fine.interpolation(own).T).swapaxes(k, -1)
        return density.ravel() * self.volumes


@functools.lru_cache(maxsize=8)
def densities(stage: StageElements, asker: StageElements) -> Floats:
    """The matrix that takes a stage's numbers to its density at each node of the asker."""
    own = {trait.name: asker.traits[trait.leaf] for trait in asker.life.traits}
    factors = []
    for trait, axis in zip(stage.life.traits, stage.axes, strict=True):
        if trait.name not in own:
            cause = (
                f"density({stage.life.name}) is over {trait.name}, which this stage does not keep"
            )
            raise InputError(f"stages.{asker.life.name}", cause, "Use total().")
        factors.append(axis.densities(own[trait.name]))
    return _products(factors)


def _products(by_trait: Sequence[Floats]) -> Floats:
    """Row by row, from a factor for the nodes of each trait to one for the nodes of the stage."""
    found = np.ones((1, 1))
    for factors in by_trait:
        found = found[:, :, None] * factors[:, None, :]
        found = found.reshape(len(found), -1)
    return found


class _Placing(NamedTuple):
    """Where the edges go. A `tail` of 0 leaves its width to be chosen."""

    life: Life
    roots: Sequence[Expr]
    known: Known
    order: int

    def over_range(self, position: int, tail: float) -> Elements:
        low, high = trait_range(self.life, position, self.known)
        if np.isfinite(high):
            return self._bounded(position, low, high, [])
        tail = tail or self._typical_reach(position, low)
        return self._endless(position, low, [low + _TAIL_START * tail], tail)

    def over_distribution(self, law: Any, tail: float) -> Elements:
        shortest, longest = law.support()
        breaks = [shortest, *law.ppf(_BULK_QUANTILES)]
        if np.isfinite(longest):
            return self._bounded(0, 0.0, longest, breaks)
        return self._endless(0, 0.0, breaks, tail or float(law.std()))

    def over_choices(self, law: laws.Points) -> ChosenDurations:
        # The density, and the fate of those who keep their age, jump at every shorter duration.
        life = self.life
        arrivals = [value for route in life.routes for value in route.arrival]
        is_read = any(life.name in node.value for node in find(self.roots, "density"))
        breaks = law.values if is_read or life.traits[0].leaf in walk(arrivals) else []
        return ChosenDurations(law, [self._bounded(0, 0.0, high, breaks) for high in law.values])

    def _bounded(self, position: int, low: float, high: float, breaks: list[Any]) -> Elements:
        high = max(float(high), low + SHORTEST)
        return elements((*self._edges_below(position, low, high, breaks), high), self.order)

    def _endless(self, position: int, low: float, breaks: list[float], tail: float) -> Elements:
        searched = max(breaks) + _TAILS_SEARCHED * tail
        return elements(tuple(self._edges_below(position, low, searched, breaks)), self.order, tail)

    def _edges_below(
        self, position: int, low: float, high: float, breaks: list[float]
    ) -> list[float]:
        trait = self.life.traits[position].leaf
        least_width = SAME_BREAK * (high - low)
        edges = [low]
        for point in sorted([*breaks, *thresholds(self.roots, trait, low, high, self.known)]):
            if edges[-1] + least_width < point < high - least_width:
                edges.append(point)
        return edges

    def _typical_reach(self, position: int, low: float) -> float:
        """Roughly how far an endless trait gets: to where the loss has added up to 1."""
        life = self.life
        changing = find([life.loss], *CHANGING)
        loss = substitute(life.loss, dict.fromkeys(changing, number(_HARDLY_ANY)))
        traits: dict[Expr, Any] = {
            trait.leaf: np.float64(trait_range(life, k, self.known)[0])
            for k, trait in enumerate(life.traits)
        }
        traits[life.traits[position].leaf] = low + _TRIAL_SPANS
        rates = np.nan_to_num(evaluate(loss, {**self.known, **traits}))
        with np.errstate(over="ignore"):
            is_reached = np.cumsum(rates * np.diff(_TRIAL_SPANS, prepend=0)) > 1
        return float(_TRIAL_SPANS[is_reached.argmax()]) if is_reached.any() else 1.0


def _shrinks_out(trait: Trait, known: Known) -> bool:
    """Whether individuals leave by the low end of its range, whatever the population."""
    if trait.is_clock:
        return False
    growth = Program([trait.growth], {**known, trait.leaf: evaluate(trait.low, known)})
    return not growth.needs and bool(np.any(growth({})[0] < 0))


def _hazard(law: Any, ages: Floats) -> Floats:
    """The rate at which a continuously distributed duration ends."""
    with np.errstate(all="ignore"):
        rates = np.exp(law.logpdf(ages) - law.logsf(ages))
    return np.where(np.isfinite(rates), rates, rates[np.isfinite(rates)].max())
