"""A cohort of newborns, followed by age: its life table and its longevity.

Along paths, entries into nodes obey e(a) = newborn + (moves * e)(a). The convolution becomes a
product of Fourier transforms, damped so that nothing wraps round. On a mesh the numbers obey
dn/da = Q n, which is stepped by the two-stage, L-stable SDIRK of order 2 (Alexander 1977).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Mask, accumulate
from instar.continuous.renewal.ladder import Ladder
from instar.continuous.renewal.networks.network import Network, Path
from instar.continuous.renewal.solution import Renewal
from instar.environment import laws
from instar.errors import Undefined
from instar.numerics.tolerances import TINY
from instar.records import Record

_ROWS = 200
"""The intervals of age in a life table."""
_LEFT_AT_END = 1e-4
"""The table runs until this share of the cohort is left."""
_LEAST_SHOWN = 1e-9
"""Below this survivorship, fertility would be a ratio of rounding errors."""
_LEFT_AT_LONGEVITY = 0.01
_FIRST_HORIZON = 12
"""In life expectancies. Constant mortality leaves under `_LEFT_AT_END` by then."""
_HORIZON_GROWTH = 4
_HORIZON_TRIALS = 6

_BINS_PER_ROW = (16, 32)
"""Of two convolutions, whose difference shows the error."""
_DAMPING = 8
_PADDING = 4
"""Curves are damped by e^-8 over the horizon and padded to 4 times it, so e^-32 wraps round."""
_STEPS_PER_ROW = 8
"""A power of 2, so that squaring a step gives a row."""
_SDIRK_DIAGONAL = 1 - np.sqrt(0.5)
_LARGEST_BLOCK = 300
_MOST_BLOCK_ENTRIES = 1e7
"""Within these, dense powers of the step are quicker than sparse solutions."""
_NEGLIGIBLE_CHANCE = 1e-100
"""Products of smaller ones would be subnormal numbers, which are slow."""

_Linear = Callable[[Floats], Floats]


class _Curves(NamedTuple):
    """At even ages from 0 to the horizon, per newborn."""

    alive: Floats
    births: Floats


class Cohort:
    def __init__(self, ladder: Ladder, life_expectancy: float) -> None:
        if not life_expectancy > 0:
            raise Undefined("every newborn dies at once")
        self._ladder = ladder
        self._horizon = _horizon(ladder, life_expectancy)
        if ladder.by_paths:
            finest = ladder.rungs[-1]
            self._runs = [_convolved(finest, self._horizon, bins) for bins in _BINS_PER_ROW]
        else:
            self._runs = [_stepped(rung, self._horizon) for rung in ladder.rungs]

    def life_table(self) -> tuple[Record, float]:
        """With the mean error of survivorship."""
        tables = [np.array(run)[:, :: len(run.alive) // _ROWS] for run in self._runs]
        (alive, births), (errors, _) = self._ladder.extrapolated(tables)
        alive = np.clip(alive, 0, 1)
        births = np.maximum(births, 0)
        columns = {
            "age": np.linspace(0, self._horizon, _ROWS + 1),
            "survivorship": alive,
            "fertility": births / alive,
            "share_of_R0": births / (births.sum() or 1),
        }
        is_shown = alive > _LEAST_SHOWN
        table = Record({name: values[is_shown] for name, values in columns.items()})
        return table, float(np.mean(errors))

    def longevity(self) -> tuple[float, float]:
        """The age by which under 1% are left, and its error."""
        age, error = self._ladder.extrapolated([self._crossing(run.alive) for run in self._runs])
        finest = self._runs[-1].alive
        if self._ladder.by_paths:  # survivorship may fall in one jump, anywhere within a bin
            return age, error + self._horizon / (len(finest) - 1)
        return age, error + abs(self._crossing(finest) - self._crossing(finest[::2]))

    def _crossing(self, alive: Floats) -> float:
        """Between two ages, mortality is taken as constant."""
        after = int(np.argmax(alive < _LEFT_AT_LONGEVITY))
        if after == 0:
            raise Undefined("over 1% of a cohort outlive the ages that are followed")
        high, low = np.log(np.maximum(alive[after - 1 : after + 1], TINY))
        share = (high - np.log(_LEFT_AT_LONGEVITY)) / (high - low)
        return float((after - 1 + share) * self._horizon / (len(alive) - 1))


def _horizon(ladder: Ladder, life_expectancy: float) -> float:
    rung = ladder.rungs[0]
    horizon = _FIRST_HORIZON * life_expectancy
    for _ in range(_HORIZON_TRIALS):
        run = _convolved(rung, horizon, 1) if ladder.by_paths else _stepped(rung, horizon)
        if run.alive[-1] < _LEFT_AT_END:
            break
        horizon *= _HORIZON_GROWTH
    rows_needed = min(int(np.sum(run.alive >= _LEFT_AT_END)) + 1, _ROWS)
    return _rounded_up(horizon * rows_needed / _ROWS)


def _rounded_up(value: float) -> float:
    unit = 10 ** np.floor(np.log10(value))
    return float(unit * next(nice for nice in (1, 2, 4, 5, 10) if nice * unit >= value))


class _Bins:
    """Even ages, and the damped Fourier transform of a curve over them."""

    def __init__(self, horizon: float, count: int) -> None:
        self.width = horizon / count
        self.ages = self.width * np.arange(count + 1)
        self._length = _PADDING * count
        self._damping = np.exp(-_DAMPING * np.arange(count + 1) / count)

    def binned(self, ages: Floats, amounts: Floats) -> Floats:
        """Each amount is split between the two nearest ages, so as to keep its mean."""
        with_overflow = np.append(self.ages, self.ages[-1] + self.width)
        lower, upper_share = laws.between(with_overflow, ages)
        found = accumulate(lower, amounts * (1 - upper_share), len(with_overflow))
        found += accumulate(lower + 1, amounts * upper_share, len(with_overflow))
        return found[:-1]

    def transform(self, curves: Floats) -> Any:
        return np.fft.rfft(curves * self._damping, self._length)

    def inverse(self, transform: Any) -> Floats:
        return np.fft.irfft(transform)[: len(self.ages)] / self._damping


class _Visit(NamedTuple):
    """By time since entry into one node."""

    alive: Floats
    births: Floats
    moves: Floats
    """A row for each node that is entered next."""


def _convolved(rung: Renewal, horizon: float, bins_per_row: int) -> _Curves:
    network = rung.network
    bins = _Bins(horizon, _ROWS * bins_per_row)
    visits = [
        _visit_to_path(network.paths[node], bins, network.size)
        if node in network.paths
        else _memoryless_visit(network, node, bins)
        for node in range(network.size)
    ]
    alive, births, moves = (bins.transform(np.array(own)) for own in zip(*visits, strict=True))
    # Transposed, the moves are a matrix of target by origin for each frequency.
    newborn = rung.chain.newborn[None, :, None] + 0j
    entries = np.linalg.solve(np.eye(network.size) - moves.T, newborn)[..., 0].T
    return _Curves(*(bins.inverse((entries * own).sum(axis=0)) for own in (alive, births)))


def _visit_to_path(path: Path, bins: _Bins, size: int) -> _Visit:
    _, log_staying = path.way.at(bins.ages)
    alive = np.exp(log_staying)
    births = np.zeros(len(alive))
    moves = np.zeros((size, len(alive)))
    for route, target, quadrature, rates in path.schedules:
        if not route.is_birth:
            moves[target] += bins.binned(quadrature.ages, rates * quadrature.weights())
        elif len(rates):
            births += alive * np.interp(bins.ages, quadrature.ages, rates)
    return _Visit(alive, births, moves)


def _memoryless_visit(network: Network, node: int, bins: _Bins) -> _Visit:
    loss = network.loss[node]
    alive = np.exp(-loss * bins.ages)
    middles = bins.ages[:-1] + bins.width / 2
    time_spent = -np.diff(alive) / loss if loss else np.full(len(middles), bins.width)
    rates = network.moves @ np.eye(network.size)[node]
    moves = np.outer(rates, bins.binned(middles, time_spent))
    return _Visit(alive, alive * network.births.column_sums()[node], moves)


def _stepped(rung: Renewal, horizon: float) -> _Curves:
    from scipy.sparse import csc_array, diags_array

    network = rung.network
    is_cell = np.isfinite(network.loss)
    places = (network.moves.rows, network.moves.columns)
    moves = csc_array((network.moves.values, places), shape=(network.size, network.size))
    # A hub holds nobody: its row only says that what leaves it is what enters.
    generator = moves - diags_array(np.where(is_cell, network.loss, 1))
    step = horizon / (_ROWS * _STEPS_PER_ROW)
    implicit = csc_array(diags_array(is_cell * 1.0) - _SDIRK_DIAGONAL * step * generator)
    next_row = _by_blocks(implicit, is_cell) or _by_solving(implicit, is_cell)
    newborn = rung.chain.newborn
    numbers = (newborn + moves @ (newborn * ~is_cell)) * is_cell
    birth_rates = network.births.column_sums()
    curves = _Curves(np.zeros(_ROWS + 1), np.zeros(_ROWS + 1))
    for row in range(_ROWS + 1):
        curves.alive[row] = numbers.sum()
        curves.births[row] = birth_rates @ numbers
        numbers = next_row(numbers)
    return curves


def _sdirk_step(solve: _Linear, numbers: Floats) -> Floats:
    ahead = numbers + (1 - _SDIRK_DIAGONAL) / _SDIRK_DIAGONAL * (solve(numbers) - numbers)
    return solve(ahead)


def _by_solving(implicit: Any, is_cell: Mask) -> _Linear:
    """From the numbers in one row of the table to those in the next."""
    from scipy.sparse.linalg import splu

    factors = splu(implicit)

    def next_row(numbers: Floats) -> Floats:
        for _ in range(_STEPS_PER_ROW):
            numbers = _sdirk_step(lambda given: factors.solve(given) * is_cell, numbers)
        return numbers

    return next_row


def _by_blocks(implicit: Any, is_cell: Mask) -> _Linear | None:
    """The same, if the nodes fall into small blocks between which nobody moves, as they do by the
    values of a trait that never changes. Each block then has a dense matrix for a whole row."""
    from scipy.sparse.csgraph import connected_components

    # A hub that only newborns enter is never passed again, and so joins nothing.
    is_entered = np.bincount(implicit.indices, minlength=len(is_cell)) > 1
    nodes = np.flatnonzero(is_cell | is_entered)
    table = implicit[nodes][:, nodes].tocoo()
    count, blocks = connected_components(table, directed=False)
    sizes = np.bincount(blocks)
    width = sizes.max()
    if width > _LARGEST_BLOCK or count * width**2 > _MOST_BLOCK_ENTRIES:
        return None
    places = np.empty_like(nodes)
    places[np.argsort(blocks, kind="stable")] = np.concatenate([np.arange(size) for size in sizes])
    matrices = np.tile(np.eye(width), (count, 1, 1))
    matrices[blocks[table.row], places[table.row], places[table.col]] = table.data
    inverses = np.linalg.inv(matrices)
    inverses[blocks, places] *= is_cell[nodes, None]
    power = _sdirk_step(_flushed(inverses).__matmul__, np.eye(width))
    for _ in range(_STEPS_PER_ROW.bit_length() - 1):
        power = _flushed(power) @ power

    def next_row(numbers: Floats) -> Floats:
        stacked = np.zeros((count, width, 1))
        stacked[blocks, places, 0] = numbers[nodes]
        found = np.zeros(len(numbers))
        found[nodes] = (power @ stacked)[blocks, places, 0]
        return found

    return next_row


def _flushed(chances: Floats) -> Floats:
    """With the negligible set to 0, in place."""
    chances[np.abs(chances) < _NEGLIGIBLE_CHANCE] = 0
    return chances
