"""The compiled analysis of many small dense matrices. `Spectrum` and `Lifetime` are its twins.

For A = U + F (survival and births), with right and left eigenvectors w and v:

    lambda           the largest growth rate of any strongly connected component of A
    N = (I - U)^-1   the expected visits to each class, whose column sums are the life remaining
    R0               the growth rate of the next-generation matrix F N, with eigenvector b
    cohort time      sum(F N N b) / sum(F N b)
    parents' age     lambda v.w / (v F w)

See Caswell (2001), Matrix Population Models, chapters 4 and 5. A component's growth rate comes from
inverse iteration with Collatz-Wielandt bounds: Noda (1971), Numerische Mathematik 17, 382-386.

Everything is in plain loops, since Numba compiles NumPy's array operations far more slowly.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints, Mask
from instar.evaluation.calling import allocating
from instar.numerics.tolerances import TIE

COLUMNS = (
    "lambda",
    "irreducible",
    "imprimitivity",
    "repeated",
    "R0",
    "life_expectancy",
    "remaining_life_stage_1",
    "generation_time_cohort",
    "generation_time_parent_age",
    "immortal",
)
ROW = np.dtype([(name, float) for name in COLUMNS])
"""One matrix's results, by name."""

ROOT_TOLERANCE = 2e-14
MOST_BISECTIONS = 2200
"""Enough to cross the whole range of floating point."""
SHIFT_MARGIN = 1e-13
"""With a shift this near the root, a few steps of inverse iteration give the eigenvectors."""
INVERSE_ITERATIONS = 4


class Dominant(NamedTuple):
    """What sets a matrix's long-run growth."""

    root: float
    component_roots: Floats
    """By class, the growth rate of its component."""
    reaches: Mask
    """[i, j] is true if j is i, or leads to it."""
    right: Floats
    left: Floats


class Mortality(NamedTuple):
    """By class. Individuals are immortal in a component that nobody leaves."""

    is_transient: Mask
    leads_to_immortality: Mask
    leads_to_endless_births: Mask


@allocating
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@allocating
def _sum(vector: Floats) -> float:
    total = 0.0
    for value in vector:
        total += value
    return total


@allocating
def _apply(matrix: Floats, vector: Floats) -> Floats:
    image = np.empty(len(matrix))
    for i in range(len(matrix)):
        image[i] = _dot(matrix[i], vector)
    return image


@allocating
def _normalise(vector: Floats) -> Floats:
    total = _sum(vector)
    for i in range(len(vector)):
        vector[i] /= total
    return vector


@allocating
def _where(mask: Mask) -> Ints:
    positions = np.empty(len(mask), dtype=np.intp)
    count = 0
    for i in range(len(mask)):
        if mask[i]:
            positions[count] = i
            count += 1
    return positions[:count]


@allocating
def _reachability(matrix: Floats) -> Mask:
    """Warshall's algorithm."""
    size = len(matrix)
    reaches = np.zeros((size, size), dtype=np.bool_)
    for i in range(size):
        for j in range(size):
            reaches[i, j] = i == j or matrix[i, j] > 0
    for k in range(size):
        for i in range(size):
            if reaches[i, k]:
                for j in range(size):
                    reaches[i, j] |= reaches[k, j]
    return reaches


@allocating
def _component(reaches: Mask, member: int) -> Ints:
    """The classes that both lead to this one and are reached from it."""
    is_member = np.empty(len(reaches), dtype=np.bool_)
    for j in range(len(reaches)):
        is_member[j] = reaches[member, j] and reaches[j, member]
    return _where(is_member)


@allocating
def _factorise(matrix: Floats, members: Ints, shift: float, factors: Floats) -> bool:
    """Fill in the LU factors of shift * I - A over the members. False unless the shift exceeds
    A's root, which is when all the pivots are positive."""
    size = len(members)
    for i in range(size):
        for j in range(size):
            factors[i, j] = (shift if i == j else 0.0) - matrix[members[i], members[j]]
    for k in range(size):
        if not factors[k, k] > 0:
            return False
        for i in range(k + 1, size):
            if factors[i, k] != 0:
                factors[i, k] /= factors[k, k]
                for j in range(k + 1, size):
                    factors[i, j] -= factors[i, k] * factors[k, j]
    return True


@allocating
def _solve(factors: Floats, members: Ints, vector: Floats) -> Floats:
    """The inverse times the members' part of a vector; the rest of the answer is 0."""
    size = len(members)
    answer = np.zeros(len(vector))
    for i in range(size):
        total = vector[members[i]]
        for j in range(i):
            total -= factors[i, j] * answer[members[j]]
        answer[members[i]] = total
    for i in range(size - 1, -1, -1):
        total = answer[members[i]]
        for j in range(i + 1, size):
            total -= factors[i, j] * answer[members[j]]
        answer[members[i]] = total / factors[i, i]
    return answer


@allocating
def _solve_left(factors: Floats, members: Ints, vector: Floats) -> Floats:
    """The same for a row vector times the inverse."""
    size = len(members)
    answer = np.zeros(len(vector))
    for i in range(size):
        total = vector[members[i]]
        for j in range(i):
            total -= factors[j, i] * answer[members[j]]
        answer[members[i]] = total / factors[i, i]
    for i in range(size - 1, -1, -1):
        total = answer[members[i]]
        for j in range(i + 1, size):
            total -= factors[j, i] * answer[members[j]]
        answer[members[i]] = total
    return answer


@allocating
def _component_root(matrix: Floats, members: Ints, factors: Floats) -> float:
    """Noda's iteration, with a bisection whenever it fails to halve the bracket."""
    if len(members) == 1:
        return matrix[members[0], members[0]]
    low = 0.0
    high = 0.0
    for i in members:
        for j in members:
            high += matrix[i, j]
    shift = 2 * high
    vector = np.ones(len(matrix))
    for _ in range(MOST_BISECTIONS):
        width = high - low
        if _factorise(matrix, members, shift, factors):
            high = min(high, shift)
            # shift - root lies between the least and the greatest of these ratios.
            image = _solve(factors, members, vector)
            least, greatest = np.inf, 0.0
            for i in members:
                least = min(least, vector[i] / image[i])
                greatest = max(greatest, vector[i] / image[i])
            if 0 < least <= greatest < np.inf:
                low = max(low, shift - greatest)
                high = min(high, shift - least)
                vector = _normalise(image)
        else:
            low = shift
        if high - low <= ROOT_TOLERANCE * high:
            break
        is_converging = high - low < width / 2 and high < shift
        shift = high if is_converging else (low + high) / 2
    return high


@allocating
def _dominant(matrix: Floats, wants_vectors: bool) -> Dominant:
    """The eigenvectors are left as NaN if the dominant eigenvalue is 0 or repeated."""
    size = len(matrix)
    reaches = _reachability(matrix)
    factors = np.empty((size, size))
    roots = np.full(size, -1.0)  # negative until it is known
    fastest = 0
    for i in range(size):
        if roots[i] < 0:
            members = _component(reaches, i)
            root = _component_root(matrix, members, factors)
            for j in members:
                roots[j] = root
            if root > roots[fastest]:
                fastest = i
    root = max(0.0, roots[fastest])

    is_simple = root > 0
    for i in range(size):
        is_in_fastest = reaches[i, fastest] and reaches[fastest, i]
        is_simple &= is_in_fastest or roots[i] <= root * (1 - TIE)
    right = np.full(size, np.nan)
    left = np.full(size, np.nan)
    everyone = _where(np.ones(size, dtype=np.bool_))
    shift = root * (1 + SHIFT_MARGIN)
    if wants_vectors and is_simple and _factorise(matrix, everyone, shift, factors):
        right = np.zeros(size)
        right[fastest] = 1.0
        left = right
        for _ in range(INVERSE_ITERATIONS):
            right = _normalise(_solve(factors, everyone, right))
            left = _normalise(_solve_left(factors, everyone, left))
    return Dominant(root, roots, reaches, right, left)


@allocating
def _period(matrix: Floats, reaches: Mask, start: int) -> int:
    """The greatest common divisor of the loop lengths in the component that holds `start`, from
    the depths in a breadth-first search."""
    depth = np.full(len(matrix), -1)
    depth[start] = 0
    queue = np.empty(len(matrix), dtype=np.intp)
    queue[0] = start
    queued = 1
    visited = 0
    period = 0
    while visited < queued:
        j = queue[visited]
        visited += 1
        for i in range(len(matrix)):
            if matrix[i, j] > 0 and reaches[start, i]:
                if depth[i] < 0:
                    depth[i] = depth[j] + 1
                    queue[queued] = i
                    queued += 1
                period = np.gcd(period, depth[j] + 1 - depth[i])
    return period


@allocating
def _fill_growth(matrix: Floats, growth: Dominant, row: Any) -> None:
    persists = growth.root > 0
    row["lambda"] = growth.root
    row["irreducible"] = persists and len(_component(growth.reaches, 0)) == len(matrix)
    row["repeated"] = persists and np.isnan(growth.right[0])
    period = 1
    for i in range(len(matrix)):
        is_dominant = growth.component_roots[i] > growth.root * (1 - TIE)
        if is_dominant and _component(growth.reaches, i)[0] == i:  # each component once
            period = np.lcm(period, _period(matrix, growth.reaches, i))
    row["imprimitivity"] = period if persists else np.nan


@allocating
def _mortality(survival: Floats, births: Floats) -> Mortality:
    size = len(survival)
    loops = _dominant(survival, False)
    mortality = Mortality(
        is_transient=np.ones(size, dtype=np.bool_),
        leads_to_immortality=np.zeros(size, dtype=np.bool_),
        leads_to_endless_births=np.zeros(size, dtype=np.bool_),
    )
    for i in range(size):
        if loops.component_roots[i] >= 1 - TIE:
            mortality.is_transient[i] = False
            breeds = False
            for j in range(size):
                for k in range(size):
                    breeds |= loops.reaches[j, i] and births[k, j] > 0
            for j in range(size):
                mortality.leads_to_immortality[j] |= loops.reaches[i, j]
                mortality.leads_to_endless_births[j] |= loops.reaches[i, j] and breeds
    return mortality


@allocating
def _fill_lifetime(survival: Floats, births: Floats, row: Any) -> None:
    """Whatever is infinite is left as NaN."""
    size = len(survival)
    mortality = _mortality(survival, births)
    transient = _where(mortality.is_transient)
    row["immortal"] = len(transient) < size
    factors = np.empty((size, size))
    _factorise(survival, transient, 1.0, factors)  # solving with them multiplies by N
    life_remaining = _solve_left(factors, transient, np.ones(size))
    if not mortality.leads_to_immortality[0]:
        row["remaining_life_stage_1"] = life_remaining[0]

    # The next-generation matrix needs a column only for the classes that are born into.
    next_generation = np.zeros((size, size))
    newborn = np.zeros(size)
    newborn[0] = 1.0  # if there are no births
    birth_classes = 0
    for j in range(size):
        if _sum(births[j]) > 0:
            if mortality.leads_to_endless_births[j]:
                return
            birth_classes += 1
            newborn = np.zeros(size)
            newborn[j] = 1.0
            offspring = _apply(births, _solve(factors, transient, newborn))
            for i in range(size):
                next_generation[i, j] = offspring[i]
    generations = _dominant(next_generation, birth_classes > 1)
    row["R0"] = generations.root
    if birth_classes > 1:
        newborn = generations.right

    visits = _solve(factors, transient, newborn)
    visits_by_age = _solve(factors, transient, visits)
    lifetime_births = _sum(_apply(births, visits))
    row["generation_time_cohort"] = _sum(_apply(births, visits_by_age)) / lifetime_births
    for j in range(size):
        if mortality.leads_to_immortality[j] and newborn[j] > 0:
            return
    row["life_expectancy"] = _dot(life_remaining, newborn)


@allocating
def analyze_stack(
    whole: Floats, survival: Floats, births: Floats, split: Mask, out: Floats
) -> None:
    """Fill a row of `out`, which has the `COLUMNS` and starts as NaN, for each matrix.

    `split` marks those whose survival and births are known. Entries of `whole` between components
    are cleared, which keeps its eigenvalues and makes them better conditioned.
    """
    rows = out.view(ROW)
    for k in range(len(whole)):
        row = rows[k, 0]
        growth = _dominant(whole[k], True)
        _fill_growth(whole[k], growth, row)
        if split[k]:
            _fill_lifetime(survival[k], births[k], row)
            total_value = _dot(growth.left, growth.right)
            newborn_value = _dot(growth.left, _apply(births[k], growth.right))
            row["generation_time_parent_age"] = growth.root * total_value / newborn_value
        for i in range(whole.shape[1]):
            for j in range(whole.shape[1]):
                if not growth.reaches[j, i]:
                    whole[k, i, j] = 0.0
