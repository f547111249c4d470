"""Branches of a model whose rates jump at thresholds.

Continuation cannot cross a jump. So each regime, the model with its conditions held true or false,
is followed as a smooth model, and its branches are cut down to the pieces on which that regime is
in force. A piece ends in a border collision. From there the state may slide along the threshold,
and such states lie beside the branches of the model with a ramp in the place of each jump.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from instar.errors import InstarError, Undefined
from instar.lifecycle.long_run import jumps
from instar.model.model import Model
from instar.numerics.continuation.branches.branch import UNSTABLE, Branch
from instar.numerics.continuation.branches.specials import Special
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.search import sliding
from instar.numerics.continuation.steady_state import SteadyState

MOST_CONDITIONS = 4
"""Each doubles the work. With more, a branch is followed only until it meets a jump."""
NUDGE = 0.01
SAME_RATES = 1e-8
"""Rates are the same within this share of what they are after a nudge to the state."""
SAME_VALUES = 1e-9

# Relative distances between totals.
SAME_STATE = 1e-5
ON_THRESHOLD = 3e-3
"""A state on a narrow ramp that is further than this from every equilibrium is a sliding one."""
NEXT_TO_BORDER = 0.2


def all_regimes(system: Dynamics) -> list[Dynamics]:
    """None if there are no conditions, or too many."""
    is_few = len(jumps.conditions(system.model)) <= MOST_CONDITIONS
    return list(sliding.regimes(system)) if is_few else []


def _as_written(model: Model, variant: Dynamics) -> Dynamics:
    """The model itself, with the variant's mesh and parameter values."""
    return variant.on_same_mesh(model.with_parameters(variant.model.parameters))


def is_in_force(model: Model, state: SteadyState) -> bool:
    """Whether the regime whose equilibrium this is has the model's own rates there. Those of the
    absent count too, since they decide who could invade."""
    regime = state.system
    try:
        written = _as_written(model, regime)
    except InstarError:
        return False
    factors = 1 + NUDGE * np.random.default_rng(0).uniform(0.5, 1.5, len(state.state))
    here, nudged = regime.change(np.array([state.state, factors * state.state]))
    gaps = regime.totals(np.abs(written.change(state.state[None])[0] - here))
    if (gaps > SAME_RATES * regime.totals(np.abs(nudged))).any():
        return False
    ours, theirs = (list(one.values(state.state).values()) for one in (regime, written))
    return bool(np.allclose(ours, theirs, rtol=SAME_VALUES, atol=0, equal_nan=True))


def _side(model: Model, state: SteadyState) -> float:
    return 1.0 if is_in_force(model, state) else -1.0


def _stretches(wanted: list[bool]) -> Iterator[range]:
    """The runs of positions that are wanted."""
    for is_wanted, group in itertools.groupby(range(len(wanted)), wanted.__getitem__):
        if is_wanted:
            positions = list(group)
            yield range(positions[0], positions[-1] + 1)


def pieces_in_force(whole: Branch, model: Model) -> Iterator[tuple[Branch, list[Special]]]:
    """Of a regime's branch, each with the border collisions at its ends."""
    last = len(whole.points) - 1
    for stretch in _stretches([is_in_force(model, state) for state in whole.states]):
        piece = Branch(whole.curve.system, whole.curve.present, whole.key, whole.bounds)
        piece.is_in_force = functools.partial(is_in_force, model)
        piece.has_artefacts = whole.has_artefacts
        piece.points = whole.points[stretch.start : stretch.stop]
        piece.states = whole.states[stretch.start : stretch.stop]
        reached = [whole.points[k].value for k in (0, last) if k in stretch]
        piece.dwindles_at = [value for value in whole.dwindles_at if value in reached]
        piece.cut_at = [value for value in whole.cut_at if value in reached]
        borders = []
        for gap, is_first in ((stretch.start - 1, True), (stretch.stop - 1, False)):
            if not 0 <= gap < last:
                continue
            position = 0 if is_first else len(piece.points)
            crossing = whole.crossing(gap, functools.partial(_side, model))
            if crossing is None:
                piece.cut_at.append(piece.points[0 if is_first else -1].value)
                continue
            piece.points.insert(position, crossing.point)
            piece.states.insert(position, crossing.on_branch)
            borders.append(
                Special(
                    kind="border",
                    value=crossing.value,
                    state=crossing.state,
                    period=None,
                    invader=[],
                    changes_stability=_is_stable(crossing.state),
                    error=crossing.error,
                    on_branch=crossing.on_branch,
                )
            )
        yield piece, borders


class Slide(Branch):
    """States that slide along a threshold, one at each point. Bifurcations are not sought."""

    def states_at(self, value: float) -> Iterator[SteadyState]:
        along = np.array([point.value for point in self.points])
        if along.min() <= value <= along.max():
            yield self.states[np.abs(along - value).argmin()]


def slides_beside(ramp: Branch, model: Model, ordinary: list[Branch]) -> Iterator[Slide]:
    """From a branch of the model with wide ramps."""
    pairs = list(zip(ramp.points, ramp.states, strict=True))
    states = [_sliding(point.value, state, model, ordinary) for point, state in pairs]
    for stretch in _stretches([state is not None for state in states]):
        slide = Slide(ramp.curve.system, ramp.curve.present, ramp.key, ramp.bounds)
        slide.states = [state for k in stretch if (state := states[k])]
        slide.points = [ramp.points[k] for k in stretch]
        yield slide


def _sliding(
    value: float, on_ramp: SteadyState, model: Model, ordinary: list[Branch]
) -> SteadyState | None:
    """What this becomes as the ramps are narrowed, unless that is an ordinary equilibrium."""
    others = [state for branch in ordinary for state in branch.states_at(value)]
    if any(state.is_same(on_ramp, ON_THRESHOLD) for state in others):
        return None
    with contextlib.suppress(InstarError):
        ramps = sliding.Ramps(_as_written(model, on_ramp.system))
        found = ramps.narrowed(on_ramp.state, on_ramp.present)
        if found is None or is_in_force(model, found) or not found.is_pushed_back:
            return None
        if not any(state.is_same(found, ON_THRESHOLD) for state in others):
            return found
    return None


def _is_stable(state: SteadyState) -> bool:
    try:
        return state.growth < -UNSTABLE
    except Undefined:
        return False


def joined(borders: list[Special], slides: list[Slide], step: float) -> list[Special]:
    """With each place given once. Where the equilibrium goes on, in another regime or by sliding,
    stability changes only if it differs between the two. `step` is that of the branches."""
    found: list[Special] = []
    for border in borders:
        twin = next((k for k, old in enumerate(found) if _is_same_place(border, old, step)), None)
        if twin is None:
            found.append(border)
        else:
            changes = border.changes_stability != found[twin].changes_stability
            found[twin] = border._replace(changes_stability=changes)
    for slide, end in itertools.product(slides, (0, -1)):
        for k, border in enumerate(found):
            is_near = abs(border.value - slide.points[end].value) < 2 * step
            if is_near and border.state.is_same(slide.states[end], NEXT_TO_BORDER):
                changes = _is_stable(border.state) != _is_stable(slide.states[end])
                found[k] = border._replace(changes_stability=changes)
    return found


def _is_same_place(one: Special, other: Special, step: float) -> bool:
    is_near = abs(one.value - other.value) < one.error + other.error + SAME_STATE * step
    return is_near and one.state.is_same(other.state, ON_THRESHOLD)
