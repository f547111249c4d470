"""Where the selection gradient is zero among residents at equilibrium."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from instar.analysis.evolution.fitness import Landscape
from instar.arrays import Floats
from instar.errors import InstarError, Undefined


class Strategy(NamedTuple):
    traits: Floats
    error: Floats
    hessian: Floats
    """Of fitness in the mutant's traits, which decides evolutionary stability."""
    jacobian: Floats
    """Of the selection gradient, which decides convergence stability."""
    resident: dict[str, float]
    doubt: float = 0.0
    """In the Hessian, from sampling."""


def between(land: Landscape, low: float, high: float, rise: float) -> Strategy | None:
    """For one trait, whose gradient changes sign by this much. None if it jumps across 0."""
    from scipy.optimize import brentq

    def gradient(value: float) -> float:
        return land.gradient(np.array([value]))[0]

    root = brentq(gradient, low, high, xtol=1e-7 * land.width[0])
    return _polished(land, np.array([root])) if abs(gradient(root)) < 1e-2 * abs(rise) else None


def of_several(land: Landscape, scan: Floats, size: float) -> Iterator[Strategy]:
    """By least squares from several starts, with each trait as a share of its range. `size` is
    that of the gradient in those units."""
    from scipy.optimize import least_squares

    def gradient(shares: Floats) -> Floats:
        return land.gradient(land.low + shares * land.width) * land.width / size

    scanned = np.clip((scan - land.low) / land.width, 0.05, 0.95)
    scattered = np.random.default_rng(0).uniform(0.1, 0.9, (4, len(land.keys)))
    found: list[Floats] = []
    for start in (*scanned, *scattered):
        with contextlib.suppress(Undefined, InstarError):
            fit = least_squares(gradient, start, bounds=(0, 1), diff_step=1e-4, max_nfev=30)
            is_new = all(np.abs(fit.x - old).max() > 1e-3 for old in found)
            if is_new and np.abs(fit.fun).max() < 1e-6:
                found.append(fit.x)
                yield _polished(land, land.low + fit.x * land.width)


def _polished(land: Landscape, traits: Floats) -> Strategy:
    """By Newton's method, on a finer mesh at each step."""
    hessian, jacobian = land.curvatures(traits, 0)
    for finer in range(1, 5):
        shift = -np.linalg.lstsq(jacobian, land.gradient(traits, finer) * land.width, rcond=None)[0]
        traits = np.clip(traits + np.clip(shift, -0.05, 0.05) * land.width, land.low, land.high)
        if np.abs(shift).max() < 1e-6:
            break
    if finer > 1:
        hessian, jacobian = land.curvatures(traits, finer - 1)
    error = (np.abs(shift) + 1e-6) * land.width
    return Strategy(traits, error, hessian, jacobian, land.refined(traits, 2).values)
