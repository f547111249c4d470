"""The compiled analysis of many small dense matrices. `Spectrum` and `Lifetime` are its twins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from instar.arrays import Floats, Ints, Mask

TIE = 1e-10
COLUMNS = (
    "lambda", "irreducible", "imprimitivity", "repeated", "R0", "life_expectancy",
    "remaining_life_stage_1", "generation_time_cohort", "generation_time_parent_age", "immortal",
)  # fmt: skip
(GROWTH, IRREDUCIBLE, PERIOD, REPEATED, NET, EXPECTANCY, FIRST_STAGE, COHORT, PARENT_AGE,
 IMMORTAL) = range(len(COLUMNS))  # fmt: skip

compiled = njit(cache=True, nogil=True, error_model="numpy")


class Dominant(NamedTuple):
    """The growth rate of each class's component, who leads to whom, and the eigenvectors."""

    roots: Floats
    leads: Mask
    right: Floats
    left: Floats


@compiled
def _closure(matrix: Floats) -> Mask:
    """leads[i, j]: j is i, or leads to it."""
    size = len(matrix)
    leads = np.zeros((size, size), dtype=np.bool_)
    for i in range(size):
        for j in range(size):
            leads[i, j] = i == j or matrix[i, j] > 0
    for k in range(size):
        for i in range(size):
            if leads[i, k]:
                for j in range(size):
                    leads[i, j] |= leads[k, j]
    return leads


@compiled
def _factorise(matrix: Floats, members: Ints, shift: float, work: Floats) -> bool:
    """LU factors of shift * I - A over the members; False unless the shift exceeds A's root."""
    size = len(members)
    for i in range(size):
        for j in range(size):
            work[i, j] = (shift if i == j else 0.0) - matrix[members[i], members[j]]
    for k in range(size):
        if not work[k, k] > 0:
            return False
        for i in range(k + 1, size):
            if work[i, k] != 0:
                work[i, k] /= work[k, k]
                for j in range(k + 1, size):
                    work[i, j] -= work[i, k] * work[k, j]
    return True


@compiled
def _solve(work: Floats, members: Ints, vector: Floats, left: bool) -> Floats:
    """Apply the inverse to the members' part of a vector; the rest of the answer is 0."""
    size, found = len(members), np.zeros(len(vector))
    for i in range(size):
        total = vector[members[i]]
        for j in range(i):
            total -= (work[j, i] if left else work[i, j]) * found[members[j]]
        found[members[i]] = total / work[i, i] if left else total
    for i in range(size - 1, -1, -1):
        total = found[members[i]]
        for j in range(i + 1, size):
            total -= (work[j, i] if left else work[i, j]) * found[members[j]]
        found[members[i]] = total if left else total / work[i, i]
    return found


@compiled
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _apply(matrix: Floats, vector: Floats) -> Floats:
    found = np.empty(len(matrix))
    for i in range(len(matrix)):
        found[i] = _dot(matrix[i], vector)
    return found


@compiled
def _normalise(vector: Floats) -> Floats:
    total = _dot(vector, np.ones(len(vector)))
    for i in range(len(vector)):
        vector[i] /= total
    return vector


@compiled
def _where(mask: Mask) -> Ints:
    found, count = np.empty(len(mask), dtype=np.intp), 0
    for i in range(len(mask)):
        if mask[i]:
            found[count] = i
            count += 1
    return found[:count]


@compiled
def _root(matrix: Floats, members: Ints, work: Floats) -> float:
    """An irreducible block's root: inverse iteration with Collatz-Wielandt bounds (Noda 1971),
    with bisection whenever that fails to halve the bracket."""
    if len(members) == 1:
        return matrix[members[0], members[0]]
    low, high = 0.0, 0.0
    for i in members:
        for j in members:
            high += matrix[i, j]
    vector, shift = np.ones(len(matrix)), 2 * high
    for _ in range(2200):
        width = high - low
        if _factorise(matrix, members, shift, work):
            image = _solve(work, members, vector, False)
            least, most = np.inf, 0.0
            for i in members:
                least, most = min(least, vector[i] / image[i]), max(most, vector[i] / image[i])
            high = min(high, shift)
            if 0 < least <= most < np.inf:
                low, high = max(low, shift - most), min(high, shift - least)
                vector = _normalise(image)
        else:
            low = shift
        if high - low <= 2e-14 * high:
            break
        shift = high if high - low < width / 2 and high < shift else (low + high) / 2
    return high


@compiled
def _dominant(matrix: Floats, vectors: bool) -> Dominant:
    """The eigenvectors are left as NaN if the dominant eigenvalue is 0 or repeated."""
    size, leads = len(matrix), _closure(matrix)
    roots, work = np.full(size, -1.0), np.empty((size, size))
    together = np.empty(size, dtype=np.bool_)
    best = 0
    for i in range(size):
        if roots[i] < 0:
            for j in range(size):
                together[j] = leads[i, j] and leads[j, i]
            members = _where(together)
            root = _root(matrix, members, work)
            for j in members:
                roots[j] = root
            best = i if root > roots[best] else best
    right, left = np.full(size, np.nan), np.full(size, np.nan)
    simple = roots[best] > 0
    for i in range(size):
        simple &= roots[i] <= roots[best] * (1 - TIE) or (leads[i, best] and leads[best, i])
    everyone = _where(np.ones(size, dtype=np.bool_))
    if vectors and simple and _factorise(matrix, everyone, roots[best] * (1 + 1e-13), work):
        right, left = np.zeros(size), np.zeros(size)
        right[best] = left[best] = 1.0
        for _ in range(4):
            right = _normalise(_solve(work, everyone, right, False))
            left = _normalise(_solve(work, everyone, left, True))
    return Dominant(roots, leads, right, left)


@compiled
def _period(matrix: Floats, leads: Mask, start: int) -> int:
    """Of the component that holds `start`."""
    level, queue, count = np.full(len(matrix), -1), np.empty(len(matrix), dtype=np.intp), 1
    level[start], queue[0], period, head = 0, start, 0, 0
    while head < count:
        j, head = queue[head], head + 1
        for i in range(len(matrix)):
            if matrix[i, j] > 0 and leads[start, i]:
                if level[i] < 0:
                    level[i], queue[count], count = level[j] + 1, i, count + 1
                period = np.gcd(period, level[j] + 1 - level[i])
    return period


@compiled
def _largest(values: Floats) -> float:
    most = 0.0
    for value in values:
        most = max(most, value)
    return most


@compiled
def _growth(matrix: Floats, out: Floats) -> Dominant:
    found = _dominant(matrix, True)
    out[GROWTH] = root = _largest(found.roots)
    out[IRREDUCIBLE], out[REPEATED], period = root > 0, root > 0 and np.isnan(found.right[0]), 1
    seen = np.zeros(len(matrix), dtype=np.bool_)
    for i in range(len(matrix)):
        if not (found.leads[i, 0] and found.leads[0, i]):
            out[IRREDUCIBLE] = 0
        if found.roots[i] > root * (1 - TIE) and not seen[i]:
            period = np.lcm(period, _period(matrix, found.leads, i))
            for j in range(len(matrix)):
                seen[j] |= found.leads[i, j] and found.leads[j, i]
    out[PERIOD] = period if root > 0 else np.nan
    return found


@compiled
def _fates(survival: Floats, births: Floats) -> tuple[Mask, Mask, Mask]:
    """The classes where individuals do die, those that lead to immortality, and those that lead
    to an immortal which keeps breeding."""
    size, loops = len(survival), _dominant(survival, False)
    passing, immortal, endless = (
        np.ones(size, dtype=np.bool_),
        np.zeros(size, dtype=np.bool_),
        np.zeros(size, dtype=np.bool_),
    )
    for i in range(size):
        if loops.roots[i] >= 1 - TIE:
            passing[i] = breeds = False
            for j in range(size):
                for k in range(size):
                    breeds |= loops.leads[j, i] and births[k, j] > 0
            for j in range(size):
                immortal[j] |= loops.leads[i, j]
                endless[j] |= loops.leads[i, j] and breeds
    return passing, immortal, endless


@compiled
def _lifetime(survival: Floats, births: Floats, out: Floats) -> None:
    size = len(survival)
    mortal, immortal, endless = _fates(survival, births)
    passing, work, ones = _where(mortal), np.empty((size, size)), np.ones(size)
    out[IMMORTAL] = len(passing) < size
    _factorise(survival, passing, 1.0, work)
    remaining = _solve(work, passing, ones, True)
    out[FIRST_STAGE] = np.nan if immortal[0] else remaining[0]
    generation, newborn, kinds = np.zeros((size, size)), np.zeros(size), 0
    for j in range(size):
        if _dot(births[j], ones) > 0:
            if endless[j]:
                return
            newborn, kinds = np.zeros(size), kinds + 1
            newborn[j] = 1.0
            offspring = _apply(births, _solve(work, passing, newborn, False))
            for i in range(size):
                generation[i, j] = offspring[i]
    found = _dominant(generation, kinds > 1)
    out[NET] = _largest(found.roots)
    newborn = found.right if kinds > 1 else newborn
    newborn[0] = 1.0 if kinds == 0 else newborn[0]
    visits = _solve(work, passing, newborn, False)
    born = _dot(_apply(births, visits), ones)
    out[COHORT] = _dot(_apply(births, _solve(work, passing, visits, False)), ones) / born
    out[EXPECTANCY] = _dot(remaining, newborn)
    for j in range(size):
        if immortal[j] and newborn[j] > 0:
            out[EXPECTANCY] = np.nan


@compiled
def analyze_stack(
    whole: Floats, survival: Floats, births: Floats, split: Mask, out: Floats
) -> None:
    """Fill a row of `out` for each matrix. Entries of `whole` between components are cleared,
    which keeps its eigenvalues and makes them better conditioned."""
    for k in range(len(whole)):
        found = _growth(whole[k], out[k])
        if split[k]:
            _lifetime(survival[k], births[k], out[k])
            renewal = _dot(found.left, _apply(births[k], found.right))
            out[k, PARENT_AGE] = out[k, GROWTH] * _dot(found.left, found.right) / renewal
        for i in range(whole.shape[1]):
            for j in range(whole.shape[1]):
                if not found.leads[j, i]:
                    whole[k, i, j] = 0.0
