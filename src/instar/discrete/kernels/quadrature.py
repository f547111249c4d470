"""Meshes for a trait in discrete time, and the shares in which arrivals land on their nodes.

An integral projection model is n'(y) = integral of K(y, x) n(x) dx. With nodes x_j and weights w_j
it becomes a matrix with the entries w_i K(x_i, x_j), which is Nystrom's method. Each column is then
scaled to the kernel's own integral, so that survival is conserved on any mesh.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.environment import laws
from instar.errors import InputError
from instar.evaluation.operations import Value
from instar.expressions.distributions import CHANGES
from instar.numerics.tolerances import TINY

PANEL = 16
"""The nodes in a Gauss panel."""
EDGE_SLACK = 1e-9
"""A point within this share of the range of an end, or of a break, counts as on it."""
_BESIDE_BREAK = 1e-11
"""As a share of the range, how far from a break the nodes on its two sides are."""
_TAIL_EDGES = np.append(np.arange(1, 32, 0.25), 2.0 ** np.arange(5, 70))
"""Of the panels over a pdf's tails, in widths of the range: even at first, and then doubling."""
_TAIL_ORDERS, _TAIL_ACCURACY = (12, 16), 1e-7
_ROUND_UP_GAUSS, _ROUND_UP_EVEN = 0.93, 1.37
"""Added to a count before it is rounded down. They are odd, so that round parameter values do not
sit where a small change would alter the mesh."""
_BANDED_FROM, _BAND_TAIL = 400, 1e-15
"""On a mesh with more nodes than this, a kernel is cut where its tails are this small."""
_RESOLVED = 0.8
"""A kernel narrower than this many gaps between nodes cannot be sampled at them."""
_ROUND_FROM, _ROUND_FROM_IF_MOVED = 4, 8
"""With a lower shape, a gamma or beta density is too sharp at its end for Gauss nodes. Their error
falls as the gap to the power of the shape, and unevenly if that end is inside the range."""
_SAME_GAP = 1e-7
"""Gaps that differ by less than this share are even, but for rounding."""
_NORMAL_PEAK = (2 * math.pi) ** -0.5


class Mesh(NamedTuple):
    """Each node holds a number of individuals. A node of weight 0 only catches those who land on it
    exactly, such as the evicted at the ends."""

    nodes: Floats
    weights: Floats
    low: float
    high: float
    kind: str

    @property
    def gap(self) -> float:
        """The spacing that decides whether a kernel is resolved."""
        return float(self.weights.max())

    @property
    def nearest_weighted(self) -> Ints:
        """For each node: itself, or if it has no weight, its neighbour between the same breaks."""
        places = np.arange(len(self.nodes))
        is_before_weight = np.append(self.weights[1:] > 0, False)
        return np.where(
            self.weights > 0, places, np.where(is_before_weight, places + 1, places - 1)
        )


@functools.cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _pieces(low: float, high: float, breaks: Iterable[float]) -> list[tuple[float, float]]:
    points, slack = [low], EDGE_SLACK * (high - low)
    for point in sorted(breaks):
        if points[-1] + slack < point < high - slack:
            points.append(point)
    return list(itertools.pairwise([*points, high]))


@functools.lru_cache(maxsize=16)
def gauss_mesh(low: float, high: float, breaks: tuple[float, ...], count: float) -> Mesh:
    """Panels of Gauss nodes between the breaks, for smooth kernels. The error falls
    geometrically."""
    nodes, weights = [np.array([low])], [np.zeros(1)]
    for start, stop in _pieces(low, high, breaks):
        wanted = max(count * (stop - start) / (high - low), 2 + count / 16)
        panels = max(int(wanted / PANEL + _ROUND_UP_GAUSS), 1)
        places, shares = _legendre(int(wanted / panels + _ROUND_UP_GAUSS))
        width = (stop - start) / panels
        nodes.append((start + width * (np.arange(panels)[:, None] + places)).ravel())
        weights.append(np.tile(width * shares, panels))
    return Mesh(
        np.concatenate([*nodes, [high]]), np.concatenate([*weights, [0]]), low, high, "gauss"
    )


def with_nodes_beside(mesh: Mesh, breaks: Iterable[float]) -> Mesh:
    """With one more node, of no weight, on each side of every break."""
    inner = np.array([start for start, _ in _pieces(mesh.low, mesh.high, breaks)[1:]])
    slack = _BESIDE_BREAK * (mesh.high - mesh.low)
    added = np.column_stack([inner - slack, inner + slack]).ravel()
    places = mesh.nodes.searchsorted(added)
    return mesh._replace(
        nodes=np.insert(mesh.nodes, places, added), weights=np.insert(mesh.weights, places, 0)
    )


def even_mesh(low: float, high: float, breaks: Iterable[float], count: float) -> Mesh:
    """Evenly spaced nodes, with one on each side of a break, for kernels with jumps or no width."""
    nodes, weights, slack = [], [], _BESIDE_BREAK * (high - low)
    for start, stop in _pieces(low, high, breaks):
        cells = int(count * (stop - start) / (high - low) + _ROUND_UP_EVEN)
        nodes.append(
            np.linspace(start + slack * (start > low), stop - slack * (stop < high), cells + 1)
        )
        weights.append(np.full(cells + 1, (stop - start) / cells))
        weights[-1][[0, -1]] /= 2
    return Mesh(np.concatenate(nodes), np.concatenate(weights), low, high, "even")


def midpoint_mesh(low: float, high: float, count: int) -> Mesh:
    width = (high - low) / count
    return Mesh(
        low + width * (np.arange(count) + 0.5), np.full(count, width), low, high, "midpoint"
    )


class Landing(NamedTuple):
    """`shares` by node and origin, dense or sparse; and by origin, the share that fell outside."""

    shares: Any
    evicted: Floats


class _Normal(NamedTuple):
    """SciPy's interface, without the time that it takes to set up."""

    mean: Value
    sd: Value

    def pdf(self, x: Floats) -> Floats:
        z = (x - self.mean) * (0.5**0.5 / self.sd)
        z *= z  # capped below, since products of smaller tails would be slow denormal numbers
        return np.exp(-np.minimum(z, 150, out=z), out=z) * (_NORMAL_PEAK / self.sd)

    def cdf(self, x: Value) -> Floats:
        from scipy.special import ndtr

        return ndtr((x - self.mean) / self.sd)

    def sf(self, x: Value) -> Floats:
        return self.cdf(2 * self.mean - x)

    def ppf(self, share: Value) -> Floats:
        from scipy.special import ndtri

        return self.mean + self.sd * ndtri(share)

    def isf(self, share: Value) -> Floats:
        return 2 * self.mean - self.ppf(share)


def kernel_law(family: str, given: Mapping[str, Value]) -> Any:
    if not given.keys().isdisjoint((*CHANGES, "usable")):
        return laws.law_from(family, given)
    if family == "normal" and np.any(given["sd"] > 0):
        return _Normal(given["mean"], np.maximum(given["sd"], 1e-100))
    if family in ("skew_normal", "student_t"):
        from instar.environment.shifted import shifted  # which imports the slow scipy.stats

        return shifted(family, given) or laws.law_from(family, given)
    return laws.law_from(family, given)


def cuts_of(law: Any) -> list[Value]:
    """The bounds of a truncated distribution."""
    return [law.low, law.high] if hasattr(law, "log_chance") else []


def width_of(law: Any, round_from: float = _ROUND_FROM) -> Value:
    """The scale on which a density changes between any cuts, or 0 if it has a jump or a corner."""
    if isinstance(law, _Normal):
        return law.sd
    if cuts_of(law):  # far out in a tail it falls steeply
        return np.minimum(width_of(law.base), law.ppf(0.84) - law.ppf(0.16))
    if laws.is_derived(law):
        return np.abs(law.factor) * width_of(law.base, _ROUND_FROM_IF_MOVED)
    if isinstance(law, laws.Points) or law.dist.name in ("uniform", "expon"):
        return 0.0
    tail, low, middle, high, end = (law.ppf(share) for share in (0.02, 0.16, 0.5, 0.84, 0.98))
    is_round = law.dist.name not in ("gamma", "beta") or np.minimum.reduce(law.args) >= round_from
    return 0.7 * np.minimum.reduce([low - tail, middle - low, high - middle, end - high]) * is_round


def land(law: Any, mesh: Mesh, origins: int, eviction: str) -> Landing:
    """A density that the mesh resolves is sampled at the nodes. Anything narrower is shared between
    neighbouring nodes so as to keep its mean. Either way the shares add up as they should."""
    if isinstance(law, laws.Points):
        return _points(law, mesh, origins, eviction)
    nodes, size = mesh.nodes, len(mesh.nodes)
    below, above = law.cdf(mesh.low) + np.zeros(origins), law.sf(mesh.high) + np.zeros(origins)
    rows = _rows_reached(law, nodes, origins)
    narrow = width_of(law) < _RESOLVED * mesh.gap
    if np.all(narrow) or not all(_is_between_panels(cut, mesh) for cut in cuts_of(law)):
        shares = _tents(law, nodes[rows] + np.zeros(origins), below, above)
    else:
        density = law.pdf(nodes[rows])
        if np.any(narrow):  # which may have a pole on a node
            density = np.where(narrow, 0, density)
        shares = density * mesh.weights[rows]
        inside = np.maximum(1 - below - above, 0)
        sums = shares.sum(axis=0)
        as_published = mesh.kind == "midpoint" and eviction == "lose"
        shares *= 1 / np.maximum(sums, 1) if as_published else inside / (sums + 1e-300)
        if np.any(narrow):
            tents = _tents(law, nodes[rows] + np.zeros(origins), below, above)
            shares = np.where(narrow, tents, shares)
    if eviction == "nearest":
        shares[0] += below
        shares[-1] += above
    elif eviction == "truncate":
        stranded = shares.sum(axis=0) < 1e-200
        shares[0] += stranded * below
        shares[-1] += stranded * above
        shares /= shares.sum(axis=0)
    return Landing(shares if len(shares) == size else _sparse(rows, shares, size), below + above)


def _is_between_panels(cut: Value, mesh: Mesh) -> bool:
    """Whether the mesh's weights integrate a density that jumps there."""
    cut = np.clip(cut, mesh.low, mesh.high)
    covered = np.append(0, np.cumsum(mesh.weights))[mesh.nodes.searchsorted(cut)]
    is_between = np.abs(mesh.low + covered - cut) <= EDGE_SLACK * (mesh.high - mesh.low)
    return bool(np.all(is_between | (cut == mesh.high)))


def _rows_reached(law: Any, nodes: Floats, origins: int) -> Any:
    """All the nodes; or on a large mesh, a band of them for each origin."""
    size = len(nodes)
    if size > _BANDED_FROM:
        first = nodes.searchsorted(law.ppf(_BAND_TAIL) + np.zeros(origins))
        last = nodes.searchsorted(law.isf(_BAND_TAIL) + np.zeros(origins))
        band = int((last - first).max()) + 3
        if band < size / 3:
            return np.clip(first - 1, 0, size - band) + np.arange(band)[:, None]
    return np.arange(size)[:, None]


def _tents(law: Any, nodes: Floats, below: Floats, above: Floats) -> Floats:
    """The mean of each node's tent function, as differences of the distribution function's
    means."""
    if isinstance(law, _Normal):
        z = np.clip((nodes - law.mean) / law.sd, -1e150, 1e150)
        bell = law.sd * _NORMAL_PEAK * np.exp(-(z**2) / 2)
        integral = (nodes - law.mean) * law.cdf(nodes) + bell
        means = np.diff(integral, axis=0) / np.diff(nodes, axis=0)
        means = np.where(z[:-1] > 8.3, 1, means)  # beyond this, only rounding error is left
    elif laws.is_derived(law):  # in closed form, since its end may be a pole or a jump
        chances = law.cdf(nodes)
        integral = (nodes - law.mean()) * chances + law.moment_below(nodes)
        means = np.diff(integral, axis=0) / np.diff(nodes, axis=0)
        means = np.clip(means, chances[:-1], chances[1:])  # against rounding error
    else:
        start, stop = (
            np.clip(edge, law.ppf(1e-12), law.isf(1e-12)) for edge in (nodes[:-1], nodes[1:])
        )
        rising = sum(
            weight * law.cdf(start + place * (stop - start))
            for place, weight in zip(*_legendre(12), strict=True)
        )
        means = (
            rising * (stop - start) + np.maximum(nodes[1:] - np.maximum(stop, nodes[:-1]), 0)
        ) / np.diff(nodes, axis=0)
    steps = np.maximum.accumulate(np.clip(means, below, np.maximum(1 - above, below)), axis=0)
    shares = np.diff(np.vstack([below, steps, np.maximum(1 - above, steps[-1])]), axis=0)
    return _sharpened(shares, nodes) if laws.is_derived(law) else shares


def _sharpened(shares: Floats, nodes: Floats) -> Floats:
    """Tents add a sixth of the gap squared to the variance. A step of negative diffusion takes that
    back wherever the gaps are even, and keeps the sum and the mean. Its strength at a node is the
    harmonic mean of the neighbours' shares, so no share goes below 0. For a density that starts as
    x^(k - 1), the error then has the order min(2 + k, 4), or 3 next to a break or an end."""
    gaps = np.diff(nodes, axis=0)
    is_even = np.abs(gaps[1:] - gaps[:-1]) < _SAME_GAP * gaps[1:]
    before, after = shares[:-2], shares[2:]
    taken = is_even * before * (after / (before + after + TINY)) / 6
    shares[:-2] -= taken
    shares[2:] -= taken
    shares[1:-1] += 2 * taken
    return shares


def _points(law: laws.Points, mesh: Mesh, origins: int, eviction: str) -> Landing:
    rows, shares, evicted = [], [], np.zeros(origins)
    for value, weight in zip(law.values, law.weights, strict=True):
        point, slack = value + np.zeros(origins), EDGE_SLACK * (mesh.high - mesh.low)
        outside = (point < mesh.low - slack) | (point > mesh.high + slack)
        cell, upper = laws.between(mesh.nodes, point)
        kept = weight * ~(outside & (eviction == "lose"))
        rows += [cell, cell + 1]
        shares += [kept * (1 - upper), kept * upper]
        evicted += weight * outside
    return Landing(_sparse(np.array(rows), np.array(shares), len(mesh.nodes)), evicted)


def sampled(place: str, density: Callable[[Floats], Floats], mesh: Mesh, eviction: str) -> Landing:
    """A density of the user's own, given by point and origin. It is scaled to add up to 1 over the
    range; or, if its tails are to be lost, over the whole line."""
    shares = density(mesh.nodes) * mesh.weights[:, None]
    is_sound = np.all((shares >= 0) & (shares < np.inf))
    outside = _tails(place, density, mesh) if is_sound and eviction == "lose" else 0.0
    total = shares.sum(axis=0) + outside
    if not (is_sound and np.all(total > 0)):
        cause = "the density is negative, infinite or all 0"
        raise InputError(place, cause, "Check it over the whole range.")
    return Landing(shares / total, outside / total)


def _tails(place: str, density: Callable[[Floats], Floats], mesh: Mesh) -> Floats:
    """The integral outside the range. Next to it lies a copy of the mesh on each side, so that this
    error falls with the mesh's own. Further out, two Gauss rules must agree."""
    width = mesh.high - mesh.low

    def both_sides(below: Floats, above: Floats, weights: Floats) -> Floats:
        values = density(below), density(above)
        if not all(np.all((side >= 0) & (side < np.inf)) for side in values):
            cause = 'with eviction = "lose" a pdf() needs a finite integral over the whole line'
            remedy = "Make it 0 wherever it does not apply, as in (... if new.z > 0 else 0)."
            raise InputError(place, cause, remedy)
        return weights @ (values[0] + values[1])

    def beyond(edges: Floats, order: int) -> Floats:
        distances, weights = (x.ravel() for x in laws.gauss_panels(width * edges, order))
        return both_sides(mesh.low - distances, mesh.high + distances, weights)

    near = both_sides(mesh.nodes - width, mesh.nodes + width, mesh.weights)
    rough, far = (beyond(_TAIL_EDGES, order) for order in _TAIL_ORDERS)
    doubt = np.abs(far - rough) + beyond(_TAIL_EDGES[-2:], _TAIL_ORDERS[0])
    if np.any(doubt > _TAIL_ACCURACY * (mesh.weights @ density(mesh.nodes) + near + far)):
        cause = 'with eviction = "lose" a pdf() needs a finite integral, and smooth tails'
        raise InputError(place, cause, "Widen the range to take in its peaks and jumps.")
    return near + far


def _sparse(rows: Any, shares: Floats, size: int) -> Any:
    from scipy.sparse import csc_array

    band, origins = shares.shape
    return csc_array(
        (shares.T.ravel(), rows.T.ravel(), band * np.arange(origins + 1)), shape=(size, origins)
    )
