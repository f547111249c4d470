"""Jacobians by finite differences, with steps that suit the size of each unit."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import Undefined
from instar.numerics.continuation import feedbacks
from instar.numerics.continuation.dynamics import MOST_CLASSES, Dynamics, Split
from instar.numerics.continuation.large.jacobian import Jacobian, LargeJacobian
from instar.numerics.continuation.large.roots import NO_DERIVATIVE, is_finite, perron_pair
from instar.numerics.continuation.large.roots import perron as perron

FEW_CLASSES = 30
"""With fewer than this, differences class by class are as quick as the short cut."""
MOST_DENSE = 300
"""With more classes than this, a Jacobian need not be formed."""

# Relative steps, near the cube root and the square root of the rounding error.
CENTRAL_STEP = 2e-6
FORWARD_STEP = 1e-8

# A unit's scale is its total, but no less than these shares of:
SHARE_OF_CLASSES = 1e-3  # the sizes of its classes, which may cancel in the total
SHARE_OF_LARGEST_STAGE = 1e-12
SHARE_OF_TYPICAL = 1e-9  # its typical size, for a variable that may pass through zero

# For units that are absent.
ADDITIVE = 1e-2
"""The classes act apart if their effect together is within this share of the sum of their own."""
STRUCTURE_ROUNDS = 6
SAME_STRUCTURE = 1e-9
TRACE = 1e-9
"""This share of a structure is spread evenly, so that no class is empty."""


def scales(system: Dynamics, state: Floats) -> Floats:
    """By unit: the size against which its changes are judged."""
    is_stage = system.is_stage
    sizes = np.abs(system.totals(state))
    sizes = np.maximum(sizes, SHARE_OF_CLASSES * system.totals(np.abs(state)))
    stages = sizes[is_stage]
    sizes[is_stage] = np.maximum(stages, SHARE_OF_LARGEST_STAGE * stages.max(initial=0))
    floor = SHARE_OF_TYPICAL * system.typical
    is_small = ~is_stage & (sizes < floor)
    if is_small.any():
        sizes = np.where(is_small & (system.is_supplied | (sizes == 0)), floor, sizes)
    return sizes


def jacobian(system: Dynamics, state: Floats, classes: Mask) -> Floats:
    """Of `change`, among these classes, as a full matrix."""
    found = linearised(system, state, classes)
    return found.dense() if isinstance(found, LargeJacobian) else found


def is_large(system: Dynamics, classes: Mask) -> bool:
    # In continuous time only a full matrix gives every root, so it is kept while it can be.
    is_formed = system.step is None and len(system.even) <= MOST_CLASSES
    is_formed |= system.has_only_full_jacobian
    return not is_formed and int(np.count_nonzero(classes)) > MOST_DENSE


def _split(system: Dynamics, state: Floats, classes: Mask) -> Split | None:
    return system.split(state) if np.count_nonzero(classes) >= FEW_CLASSES else None


def linearised(
    system: Dynamics, state: Floats, classes: Mask, step: float = CENTRAL_STEP
) -> Jacobian:
    """The same in whichever form suits its size. `step` is for the short cut."""
    sizes = scales(system, state)[system.unit_of]
    split = _split(system, state, classes)
    if is_large(system, classes):
        if split is None:
            raise Undefined(NO_DERIVATIVE)
        return feedbacks.with_feedbacks(system, split, state, sizes, classes, step)
    if split and split.is_whole:
        return feedbacks.with_feedbacks(system, split, state, sizes, classes, step).dense()

    steps = CENTRAL_STEP * _class_sizes(system, sizes, classes)
    moves = _each_alone(classes) * steps[:, None]
    ahead, behind = np.split(system.change(state + np.vstack([moves, -moves]))[:, classes], 2)
    return (ahead - behind).T / (2 * steps)


def for_newton(system: Dynamics, state: Floats, classes: Mask) -> tuple[Floats, Jacobian]:
    """The change at the state, and a Jacobian by forward differences from it, which take half as
    many evaluations. A large system keeps central ones, since its solver needs their precision."""
    if is_large(system, classes):
        return system.change(state[None])[0], linearised(system, state, classes)
    sizes = scales(system, state)[system.unit_of]
    split = _split(system, state, classes)
    if split and split.is_whole:
        [change] = system.change(state[None])
        found = feedbacks.with_feedbacks(system, split, state, sizes, classes, CENTRAL_STEP, change)
        return change, found.dense()

    steps = FORWARD_STEP * _class_sizes(system, sizes, classes)
    moves = np.vstack([_each_alone(classes) * steps[:, None], np.zeros(len(state))])
    changes = system.change(state + moves)
    return changes[-1], (changes[:-1] - changes[-1])[:, classes].T / steps


def _class_sizes(system: Dynamics, sizes: Floats, classes: Mask) -> Floats:
    """A narrow class stands for a high density, so it takes a smaller step."""
    return (sizes * np.sqrt(system.even))[classes]


def _each_alone(classes: Mask) -> Floats:
    """Their rows of the identity matrix."""
    [places] = classes.nonzero()
    rows = np.zeros((len(places), len(classes)))
    rows[np.arange(len(places)), places] = 1
    return rows


def jacobian_when_rare(system: Dynamics, state: Floats, present: Mask, units: Mask) -> Jacobian:
    """Among absent units. They cannot go below zero, so differences are one-sided, of order 2."""
    classes = units[system.unit_of]
    few = _few_beside(system, state, present)
    split = _split(system, state, classes)
    if split and (found := feedbacks.when_rare(system, split, state, classes, few)):
        return found if is_large(system, classes) else found.dense()
    if (split and split.is_whole) or classes.sum() > MOST_CLASSES:
        return _jacobian_at_own_structure(system, state, classes, few)

    for step in (few, 1e-4 * few, 1e-8 * few):  # until the response is as good as linear
        moves = _each_alone(classes) * step
        changes = system.change(state + np.vstack([moves, 2 * moves, np.zeros(len(state))]))
        near, far = np.split(changes[:-1, classes] - changes[-1, classes], 2)
        if np.abs(2 * near - far).max(initial=0) <= feedbacks.LINEAR * np.abs(near).max(initial=0):
            break

    with_all, without = system.change(state + np.array([[step], [0]]) * classes * system.even)
    together = (with_all - without)[classes]
    apart = system.even[classes] @ near
    size = np.abs(system.even[classes] @ np.abs(near)).max()
    if np.abs(together - apart).max() > ADDITIVE * size:
        return _jacobian_at_own_structure(system, state, classes, few)
    return ((2 * near - far / 2) / step).T


def _few_beside(system: Dynamics, state: Floats, present: Mask) -> float:
    """An abundance that no resident would feel, and that is not lost in their rounding."""
    sizes = scales(system, state)[present]
    if not len(sizes):
        return 1e-7 * min(system.typical.min(), 1e-3)
    few = 1e-7 * sizes.max()
    if len(sizes) == 1:
        return few
    # Residents may differ greatly in size, so go lower, but by four powers of ten at most.
    return max(1e-5 * min(few * 100, sizes.min()), 1e-4 * few)


def _jacobian_at_own_structure(
    system: Dynamics, resident: Floats, classes: Mask, few: float
) -> Jacobian:
    """For rates that are not linear even when rare, as with mating or a power law. A few are let
    in, and moved towards the stable structure that their own Jacobian gives."""
    state = resident + classes * system.even * few
    for _ in range(STRUCTURE_ROUNDS):
        matrix = linearised(system, state, classes)
        if not is_finite(matrix):
            break
        structure = np.abs(perron_pair(matrix)[1])
        structure = structure / structure.sum() + TRACE * system.even[classes]
        earlier = state[classes]
        state[classes] = few * structure / structure.sum()
        if np.abs(state[classes] - earlier).sum() < SAME_STRUCTURE * few:
            break
    return matrix
