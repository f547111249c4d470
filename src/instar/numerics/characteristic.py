"""The rightmost roots of a characteristic equation with delays, and a check that none is missing.

    det(root D - instant - delayed(root)) = 0

Guesses are polished by Newton's method. Far from the origin the delayed part is too weak to make
the matrix singular, which bounds the roots right of any line. The argument principle counts those
that are still missing in that rectangle, and its samples show where to look for them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Mask

# As shares of a root's size plus the pace, which is a slow rate of the model.
ACCURACY = 1e-8
_DIFFERENCE = 1e-7
_CONVERGED = 1e-10
_SAME_ROOT = 1e-6
"""Also as near as Newton's method gets to a double root."""
_MARGIN = 1e-3
"""Between a root and the line to its left."""

SAMPLES_FOR_VERDICT = 20_000
"""Of the equation, for one count of its roots."""

_ITERATIONS = 30
_MOST_GUESSES = 16
_MOST_SEARCHES = 40
_LARGEST_EXPONENT = 200
"""Keeps exp(-root delay) from overflowing."""
_FIRST_DEPTH = 3
"""With no root to go by, the line is this many times 1 / delay to the left of zero."""
_LAST_DEPTH = 12
"""It moves left until a root appears, but not to where the past outweighs the precision."""
_SAMPLES_IN_DEPTH = 1000

_WEAK = 0.6
"""A gain round the delayed loops that is safely under 1, given that it is only sampled."""
_GAINS_PER_DECADE = 12
_DECADES_BEYOND = 5
"""The gain this far beyond the fastest rate is taken for its limit."""
_SAMPLES_PER_TURN = 5
"""Along the line, for each turn of the phase of the longest delay."""
_LARGEST_TURN = 1.0
"""Samples are added until the log of the determinant changes by less between them."""
_MOST_HALVINGS = 40
_BATCH = 256


class CharacteristicMatrix(NamedTuple):
    changes: Mask
    """The diagonal of D."""
    instant: Floats
    delayed: Callable[[Any], Any]
    """A matrix for each root."""
    memory: Callable[[float], float]
    """The longest delay that matters to roots with a given real part."""
    floor: float
    """The equation holds to the right of this."""
    conserved: int
    """So many roots are zero, and are left out."""

    def undelayed(self, roots: Any) -> Any:
        return roots[:, None, None] * np.diag(self.changes) - self.instant

    def at(self, roots: Any) -> Any:
        return self.undelayed(roots) - self.delayed(roots)

    def log_determinant(self, roots: Any) -> Any:
        logs = []
        for start in range(0, len(roots), _BATCH):
            phases, sizes = np.linalg.slogdet(self.at(roots[start : start + _BATCH]))
            logs.append(sizes + 1j * np.angle(phases))
        return np.concatenate(logs)


class _Count(NamedTuple):
    missing: int
    guesses: Any


class RootSearch:
    """`roots` has one of each conjugate pair, from the right. No other lies right of `bound`."""

    def __init__(self, matrix: CharacteristicMatrix, guesses: Any) -> None:
        self._matrix = matrix
        self._memory = matrix.memory(0.0) or 1.0
        guesses = guesses[guesses.imag >= 0][:_MOST_GUESSES]
        self._pace = min(1 / self._memory, np.abs(guesses[:3]).max(initial=0) or np.inf)
        self._floor = max(matrix.floor, -_LARGEST_EXPONENT / self._memory)
        self.roots = np.zeros(0, dtype=complex)
        self.bound = np.inf
        self._depth = _FIRST_DEPTH
        with np.errstate(all="ignore"):
            self._add(guesses)

    def errors(self, other: CharacteristicMatrix | None) -> Floats:
        """By root. `other` differs from our matrix by the error in that."""
        errors: Floats = ACCURACY * self._scale(self.roots)
        if other is None or not len(self.roots):
            return errors
        with np.errstate(all="ignore"):
            shifts = np.abs(self._steps(other.log_determinant, self.roots))
            # At a double root the slope is zero too, and the step says nothing.
            own = np.abs(self._steps(self._matrix.log_determinant, self.roots))
        return errors + np.where(own < errors, shifts, _SAME_ROOT * self._scale(self.roots))

    def complete(self, wanted: int, samples: int) -> None:
        """Move the bound left of so many roots, or as far as so many samples of a line allow."""
        self._search(wanted, samples)
        while not len(self.roots) and self._depth < _LAST_DEPTH:
            self._depth *= 2
            self._search(wanted, min(samples, _SAMPLES_IN_DEPTH))

    def _search(self, wanted: int, samples: int) -> None:
        with np.errstate(all="ignore"):
            for _ in range(_MOST_SEARCHES):
                if not self._finds_more(wanted, samples):
                    return

    def _finds_more(self, wanted: int, samples: int) -> bool:
        for line in self._lines(wanted):
            if line >= self.bound:
                break
            count = self._count(line, samples)
            if count is not None and count.missing == 0:
                self.bound = line
                break
            if count is not None and count.missing > 0 and self._add(count.guesses):
                return True
        return False

    def _lines(self, wanted: int) -> list[float]:
        """From the one that is wanted, to those further right that are easier to count from."""
        leading = self.roots[:wanted]
        lines = (leading.real - _MARGIN * self._pace)[:: -max(len(leading) // 3, 1)].tolist()
        lines += [root.real - _MARGIN * self._pace for root in leading[:1]]
        if not lines:
            # A chain of ever faster roots may block the line, so bisect back to the last depth.
            lines += [-self._depth / self._memory * (1 + 0.5**k) / 2 for k in range(5)]
        lines += [-share * self._pace for share in (1, 0.1, _MARGIN)]
        lines += [self._pace * 4.0**power for power in range(-1, 6)]
        return sorted({max(line, self._floor) for line in lines if line >= lines[0]})

    def _scale(self, roots: Any) -> Any:
        return np.abs(roots) + self._pace

    def _deflated(self, points: Any) -> Any:
        """The log of the determinant, with the roots that are known divided out."""
        conjugates = self.roots[self.roots.imag > 0].conj()
        known = np.concatenate([self.roots, conjugates, np.zeros(self._matrix.conserved)])
        return self._matrix.log_determinant(points) - np.log(points[:, None] - known).sum(axis=1)

    def _steps(self, logarithm: Callable[[Any], Any], points: Any) -> Any:
        nudges = _DIFFERENCE * self._scale(points)
        here, ahead, behind = np.split(
            logarithm(np.concatenate([points, points + nudges, points - nudges])), 3
        )
        steps = -2 * nudges / (np.exp(ahead - here) - np.exp(behind - here))
        return np.where(here.real == -np.inf, 0, steps)

    def _add(self, guesses: Any) -> bool:
        """Whether Newton's method leads from any of them to a new root."""
        points = np.array(guesses[guesses.real > self._floor], dtype=complex)
        found: list[complex] = []
        before = np.full(len(points), np.inf)
        for iteration in range(_ITERATIONS):
            if not len(points):
                break
            steps = self._steps(self._deflated, points)
            sizes = np.abs(steps) / self._scale(points)
            points = points + steps / np.maximum(sizes, 1)
            is_stuck = (sizes > before / 2) | (iteration == _ITERATIONS - 1)
            is_done = (sizes < _CONVERGED) | (is_stuck & (sizes < _SAME_ROOT / 10))
            is_valid = (points.real > self._floor) & np.isfinite(points)
            found += points[is_done & is_valid].tolist()
            points, before = points[is_valid & ~is_done], sizes[is_valid & ~is_done]
        new: list[complex] = []
        for point in found:
            near = _SAME_ROOT * self._scale(point)
            root = complex(point.real, abs(point.imag) if abs(point.imag) > near else 0)
            if all(abs(root - other) > near for other in new):
                new.append(root)
        roots = np.append(self.roots, new)
        # Among roots that grow equally fast, the slowest oscillation leads.
        self.roots = roots[np.lexsort((roots.imag, -np.round(roots.real / self._pace, 7)))]
        return bool(new)

    @cached_property
    def _undelayed_roots(self) -> Any:
        changes, instant = self._matrix.changes, self._matrix.instant
        follow = np.linalg.solve(instant[~changes][:, ~changes], instant[~changes][:, changes])
        own = instant[changes][:, changes] - instant[changes][:, ~changes] @ follow
        return np.linalg.eigvals(own)

    def _highest_frequency(self, line: float) -> float:
        """Above it, the delayed part is too weak to make a root right of the line."""
        poles = self._undelayed_roots
        fastest = np.abs(poles).max(initial=max(1 / self._memory, abs(line)))
        decades = np.log10(fastest / self._pace) + _DECADES_BEYOND
        sampled = self._pace * np.logspace(0, decades, int(decades * _GAINS_PER_DECADE))
        frequencies = np.sort(np.append(sampled, poles.imag[poles.imag > 0]))
        points = line + 1j * frequencies
        loops = np.abs(
            np.linalg.solve(self._matrix.undelayed(points), self._matrix.delayed(points))
        )
        if not np.isfinite(loops).all():
            return np.inf
        gains = np.abs(np.linalg.eigvals(loops)).max(axis=1)
        # Where a flow depends directly on an earlier one, the gain does not fall to zero.
        limit = gains[-_GAINS_PER_DECADE:].max()
        if limit >= 1:
            return np.inf
        strong = frequencies[gains > max(_WEAK, (1 + limit) / 2)]
        return float(1.5 * np.append(strong, poles.imag[poles.real > line]).max(initial=self._pace))

    def _count(self, line: float, samples: int) -> _Count | None:
        """The unknown roots right of the line. None if it takes too many samples."""
        try:
            highest = self._highest_frequency(line)
        except np.linalg.LinAlgError:
            return None
        needed = highest * self._matrix.memory(line) * _SAMPLES_PER_TURN / (2 * np.pi)
        if not needed < samples:
            return None
        unstable = self._undelayed_roots.real.max(initial=0)
        width = 2 * max(highest, unstable, abs(line))
        points = _half_contour(line, highest, width, int(needed), self._pace)
        logs = self._deflated(points)
        for _ in range(_MOST_HALVINGS):
            turns = np.diff(logs)
            turns = turns.real + 1j * np.angle(np.exp(1j * turns.imag))
            coarse = np.flatnonzero(np.abs(turns) > _LARGEST_TURN)
            if not np.isfinite(turns).all() or len(points) > 3 * samples:
                return None
            if not len(coarse):
                missing = round(-turns.imag.sum() / np.pi)
                return _Count(missing, _guesses(points, turns, line, width))
            middles = (points[coarse] + points[coarse + 1]) / 2
            points = np.insert(points, coarse + 1, middles)
            logs = np.insert(logs, coarse + 1, self._deflated(middles))
        return None


def _half_contour(line: float, height: float, width: float, samples: int, pace: float) -> Any:
    """Clockwise round the upper half of a rectangle. The lower half is its mirror image."""

    def spreading(length: float) -> Floats:
        return np.geomspace(pace / 8, length, int(3 * np.log(8 * length / pace)) + 2)

    up = np.union1d(np.linspace(0, height, samples + 8), spreading(height))
    across = spreading(width) + 1j * height
    down = width + 1j * np.linspace(height, 0, 9)[1:]
    return line + np.concatenate([1j * up, across, down])


def _guesses(points: Any, turns: Any, line: float, width: float) -> Any:
    """Beside the contour, where a root inside it turns the phase fastest; and on the real axis."""
    moves = np.diff(points)
    rates = -turns.imag / np.abs(moves)
    padded = np.pad(rates, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((rates >= padded[:-2]) & (rates >= padded[2:]))
    peaks = peaks[np.argsort(-rates[peaks])][:_MOST_GUESSES]
    inwards = -1j * moves[peaks] / np.abs(moves[peaks])
    beside = (
        points[peaks] + moves[peaks] / 2 + inwards * np.minimum(1 / np.abs(rates[peaks]), width)
    )
    spread = line + width * np.outer([0.01, 0.1, 0.4], [1, 1 + 1j, 1 + 3j]).ravel()
    return np.concatenate([beside, spread])
