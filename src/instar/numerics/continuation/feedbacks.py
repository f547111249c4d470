"""The Jacobian as a life cycle and a few feedbacks, which takes few evaluations of the rates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from instar.arrays import Floats, Mask
from instar.model.entries import Entries
from instar.numerics.continuation.dynamics import NO_CHANGE, Dynamics, Split
from instar.numerics.continuation.large.flow import FlowJacobian
from instar.numerics.continuation.large.jacobian import LargeJacobian, among
from instar.numerics.linear.blocks import Blocks, Operator
from instar.numerics.tolerances import TINY

LEAST_SHARE = 1e-12
"""A direction moves even an empty class, as if it held this much of an even share."""
INDEPENDENT = 1e-12
"""A smaller singular value means that one sum follows from the others."""
ROUNDING = 1e-15
"""As a share of a class. A smaller difference is no feedback."""
NO_FEEDBACK = 1e-9
"""As a share of the change in a rare population."""
LINEAR = 1e-3
"""The relative curvature that is tolerated over a step."""
PREDICTED = 1e-5
"""The relative error in a trial, within which a rare population's change counts as linear."""


def _directions(
    system: Dynamics, split: Split, state: Floats, sizes: Floats, classes: Mask
) -> tuple[Floats, Floats]:
    """Moves of the state that span all changes in the sums, and their duals. They move each class
    by about the root of its share, so that none goes far below zero."""
    spread = np.sqrt(np.abs(state) / sizes + LEAST_SHARE * system.even)
    # Only one place of a lag is read, and its scale is that of all its places together.
    spread = np.where(system.is_stage[system.unit_of], spread, system.even)
    bases = [np.zeros((0, len(state)))]
    for span, weights in split.sums:
        if not classes[span.start]:
            continue
        rows = np.nan_to_num(weights) * spread[span]
        rows /= np.abs(rows).max(axis=1, keepdims=True) + TINY
        _, singular, vectors = np.linalg.svd(rows, full_matrices=False)
        bases.append(np.zeros(((singular > INDEPENDENT).sum(), len(state))))
        bases[-1][:, span] = vectors[singular > INDEPENDENT]
    basis = np.vstack(bases)
    return basis * spread * sizes, basis / spread / sizes


def _life_alone(split: Split, sizes: Floats, classes: Mask) -> LargeJacobian:
    none = np.zeros((0, classes.sum()))
    life = among(split.life, classes)
    if split.pace is None:
        return LargeJacobian(life, none, none, sizes[classes])
    assert isinstance(life, Entries)
    return FlowJacobian(life, none, none, sizes[classes], pace=split.pace)


def _products(jacobian: LargeJacobian, moves: Floats) -> Floats:
    return np.array([jacobian @ move for move in moves]).reshape(moves.shape)


def with_feedbacks(
    system: Dynamics,
    split: Split,
    state: Floats,
    sizes: Floats,
    classes: Mask,
    step: float,
    change: Floats | None = None,
) -> LargeJacobian:
    """By differences of this relative `step`: central, or forward from a `change` that is given.
    `sizes` has each class's unit's scale."""
    # A narrow class stands for a high density, so it takes a smaller step.
    held = _life_alone(split, sizes * np.sqrt(system.even), classes)
    if not split.is_whole:

        def by_differences(vector: Floats) -> Floats:
            length = step / (np.linalg.norm(vector / held.sizes) or 1)
            move = np.zeros(len(state))
            move[classes] = length * vector
            ahead, behind = system.change(np.array([state + move, state - move]))
            return (ahead - behind)[classes] / (2 * length)

        return replace(held, by_differences=by_differences)

    directions, duals = _directions(system, split, state, sizes, classes)
    ahead = system.change(state + step * directions)[:, classes]
    if change is None:
        slopes = (ahead - system.change(state - step * directions)[:, classes]) / (2 * step)
    else:
        slopes = (ahead - change[classes]) / step
    effects = slopes - _products(held, directions[:, classes])
    # Along a chain of ages, even rounding error would close a loop and make roots of its own.
    moved = np.abs(state[classes]) + step * np.abs(directions[:, classes])
    sizes_met = held.turnover(moved) + np.abs(ahead)
    effects[np.abs(effects) < ROUNDING / step * sizes_met] = 0
    acts = effects.any(axis=1)
    return replace(held, effects=effects[acts], duals=duals[acts][:, classes])


def when_rare(
    system: Dynamics, split: Split, state: Floats, classes: Mask, few: float
) -> LargeJacobian | None:
    """Among absent classes, from the change in a `few`. None if that is not linear in them.

    They cannot go below zero, so differences are one-sided, of order 2.
    """
    even = system.even * classes
    ones = np.ones(len(state))
    held = _life_alone(split._replace(life=_at_limit(split.life)), np.sqrt(system.even), classes)
    directions, duals = _directions(system, split, even, ones, classes)
    # Each direction is added to an even spread, and is shortened so that no class is negative.
    lengths = np.abs(directions / system.even).max(axis=1, keepdims=True)
    moves = np.vstack([even, even + directions / lengths, _lopsided(system, classes)])
    for step in (few, 1e-4 * few, 1e-8 * few):  # until the response is as good as linear
        changes = system.change(state + step * np.vstack([moves, 2 * moves, 0 * ones]))
        near, far = np.split((changes[:-1, classes] - changes[-1, classes]) / step, 2)
        if np.abs(2 * near - far).max() <= LINEAR * np.abs(near).max():
            break
    images = 2 * near - far / 2
    moves = moves[:, classes]
    scale = np.abs(images).sum(axis=1) + moves.sum(axis=1)

    surplus = images - _products(held, moves)
    effects = surplus[1 : 1 + len(directions)] - surplus[0]
    acts = np.abs(effects).sum(axis=1) > NO_FEEDBACK * scale[0]
    found = replace(held, effects=(effects * lengths)[acts], duals=duals[acts][:, classes])
    misses = np.abs(images - _products(found, moves)).sum(axis=1)
    return found if (misses <= PREDICTED * scale).all() else None


def _at_limit(life: Operator) -> Operator:
    """Without the rates that vanish with the population, as births do for want of mates. Over a
    thousand ages, even these would make a root near 1."""
    if isinstance(life, Entries):
        return life.select(~(np.abs(life.values) < NO_CHANGE))
    blocks = [
        own._replace(rates=np.where(own.rates < NO_CHANGE, 0, own.rates)) for own in life.blocks
    ]
    return Blocks(life.size, blocks)


def _lopsided(system: Dynamics, classes: Mask) -> Floats:
    """Trial populations: each unit's first class alone, and then its last."""
    units = np.unique(system.unit_of[classes])
    firsts = system.unit_of.searchsorted(units)
    lasts = system.unit_of.searchsorted(units, side="right") - 1
    return (np.union1d(firsts, lasts)[:, None] == np.arange(len(classes))).astype(float)
