"""Kernels in which the second trait depends on the new value of the first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints
from instar.discrete.kernels.quadrature import Landing, Mesh
from instar.errors import InputError
from instar.numerics.linear.blocks import is_sparse

MOST_SHARES = 4e7
"""Each takes 8 bytes, and sensitivities hold several kernels at once."""


def land_second(
    place: str,
    meshes: Sequence[Mesh],
    origins: Ints,
    land: Callable[[float, Ints], Landing],
) -> Landing:
    """The shares by node, node of the first trait, and the two axes of `origins`.

    `origins` are the cells of the origin, by its two traits, with only the first node of a trait
    that makes no difference. `land` gives the landing from some of them at one new value of the
    first trait. `evicted` has the same axes as the shares, without the first."""
    counts = [len(mesh.nodes) for mesh in meshes]
    if counts[0] * counts[1] * origins.size > MOST_SHARES:
        cause = f"with new and old traits its kernel needs over {MOST_SHARES:.0e} entries"
        raise InputError(place, cause, "Narrow the ranges, or give a smaller --mesh.")
    shares = np.empty((counts[1], counts[0], origins.size))
    evicted = np.empty((counts[0], origins.size))
    for node, value in enumerate(meshes[0].nodes):
        landing = land(value, origins.ravel())
        shares[:, node] = dense(landing.shares)
        evicted[node] = landing.evicted
    return Landing(
        shares.reshape(*shares.shape[:2], *origins.shape), evicted.reshape(-1, *origins.shape)
    )


def joined(
    first: Landing, second: Landing, shape: tuple[int, int]
) -> tuple[tuple[Floats, Floats], Floats]:
    """The factors of a block whose origins have this shape, and the share that each evicts."""
    shares = np.broadcast_to(dense(first.shares), (first.shares.shape[0], shape[0] * shape[1]))
    by_trait = shares.reshape(-1, *shape)
    landed = by_trait.sum(axis=0)
    later = (by_trait * second.evicted).sum(axis=0) / np.where(landed > 0, landed, 1)
    return (shares, second.shares), 1 - (1 - first.evicted) * (1 - later.ravel())


def dense(shares: Any) -> Floats:
    return shares.toarray() if is_sparse(shares) else shares
