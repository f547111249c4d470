"""A stage cut into classes, and where arrivals land among them.

Arrays have a row for each class and a column for each replicate. A matrix `where` has a column for
each class of origin; what a column lacks of 1 is lost.
"""

from functools import cache, reduce

import numpy as np
from scipy import sparse

from conformance.reference import laws
from conformance.reference.census import Constants
from conformance.reference.expressions import evaluate

NEGLIGIBLE = 1e-8  # the share who outlast the last age class of a distributed duration
OLDEST = 4  # where age has no limit; nobody here stays as long in such a stage
TAIL_WIDTHS = 4  # pdf() is taken to vanish this many ranges away from the range


class WholeNumbers:
    """Ages in discrete time."""

    width = 1

    def __init__(self, first, last, open_ended=False):
        self.nodes = np.arange(first, last + 1.0)
        self.widths = np.ones(len(self.nodes))
        self.open_ended = open_ended

    def shares(self, age):
        if isinstance(age, laws.Choice):
            return sum(w * self.shares(x) for x, w in zip(age.values, age.weights, strict=True))
        if self.open_ended:
            age = np.minimum(age, self.nodes[-1])
        return 1.0 * (self.nodes == np.reshape(age, (-1, 1)))


class Cells:
    """Even cells over a range. With `ends`, two more nodes hold those put at its very ends."""

    def __init__(self, low, high, count, eviction="nearest", ends=False):
        self.low = low
        self.high = high
        self.eviction = eviction
        self.ends = ends
        self.width = (high - low) / count
        self.faces = np.linspace(low, high, count + 1)
        self.nodes = self.faces[:-1] + self.width / 2
        self.widths = np.full(count, self.width)
        if ends:
            self.nodes = np.r_[low, self.nodes, high]
            self.widths = np.r_[0, self.widths, 0]

    def shares(self, arrival):
        """A row for each origin: the shares that land on each node."""
        if isinstance(arrival, laws.Choice):
            pairs = zip(arrival.values, arrival.weights, strict=True)
            return sum(weight * self.shares(value) for value, weight in pairs)
        if not laws.is_law(arrival):
            return self.point_shares(np.reshape(arrival, (-1, 1)))
        if isinstance(arrival, laws.OwnDensity):
            return self.own_shares(arrival)

        below = np.atleast_2d(arrival.cdf(self.faces))
        inside = np.diff(below)
        if self.eviction == "truncate":
            return self.with_ends(inside / inside.sum(axis=1, keepdims=True))
        shares = self.with_ends(inside)
        if self.eviction == "nearest":
            shares[:, 0] += below[:, 0]
            shares[:, -1] += 1 - below[:, -1]
        return shares

    def point_shares(self, point):
        """Shared between the two nearest nodes, so as to keep the mean."""
        shares = np.hstack([np.interp(point, self.nodes, hat) for hat in np.eye(len(self.nodes))])
        if self.eviction == "lose":
            shares *= (point >= self.low) & (point <= self.high)
        return shares

    def own_shares(self, law):
        count = len(self.faces) - 1
        beyond = TAIL_WIDTHS * count if self.eviction == "lose" else 0
        points = self.low + (np.arange(-beyond, count + beyond) + 0.5) * self.width
        heights = np.atleast_2d(law.height(points))
        shares = heights / heights.sum(axis=1, keepdims=True)
        return self.with_ends(shares[:, beyond : beyond + count])

    def with_ends(self, shares):
        return np.pad(shares, [(0, 0), (1, 1)]) if self.ends else shares


class Clock(Cells):
    """Time in a stage, in continuous time: everyone moves on by one cell a step."""

    def point_shares(self, point):
        return 1.0 * (np.arange(len(self.nodes)) == np.round(point / self.width))


class Mesh:
    def __init__(self, model, stage, step, cells):
        self.axes = {}
        self.duration = None
        if stage.ages:
            self.axes["age"] = WholeNumbers(*stage.ages, stage.open_ended)
        if stage.duration is not None:
            self.duration = evaluate(stage.duration, Constants(model))
            self.axes["age"] = self.clock(step) if model.continuous else self.whole_steps()
        if stage.development is not None:
            self.axes["progress"] = Cells(0, 1, cells // 2)
            rates = [event.rate for event in stage.events] + [flow.rate for flow in stage.births]
            if any("age" in model.reads(rate) for rate in rates):
                count = round(OLDEST / step)
                self.axes["age"] = Clock(0, OLDEST, count)
        for trait, (low, high) in stage.ranges.items():
            if model.continuous:
                self.axes[trait] = Cells(low, min(float(high), OLDEST), cells)
            else:
                self.axes[trait] = Cells(low, high, cells, stage.eviction, ends=True)

        self.shape = [len(axis.nodes) for axis in self.axes.values()]
        self.size = int(np.prod(self.shape))
        indices = np.indices(self.shape).reshape(len(self.shape), self.size, 1)
        self.index = dict(zip(self.axes, indices, strict=True))
        self.traits = {name: axis.nodes[self.index[name]] for name, axis in self.axes.items()}
        widths = [axis.widths[self.index[name]] for name, axis in self.axes.items()]
        self.volumes = reduce(np.multiply, widths, np.ones((self.size, 1)))

        # The chance that the stage's duration is over with this step.
        self.ending = np.zeros((self.size, 1))
        if self.duration is not None:
            self.ending = self.chances_of_ending()[self.index["age"]]
            if not laws.is_law(self.duration):
                self.traits["progress"] = self.traits["age"] / self.duration
        self.shift = cache(self.shift)

    def whole_steps(self):
        return WholeNumbers(0, self.duration - 1)

    def clock(self, step):
        longest = laws.as_law(self.duration).ppf(1 - NEGLIGIBLE)
        count = int(np.ceil(longest / step - NEGLIGIBLE))
        return Clock(0, count * step, count)

    def chances_of_ending(self):
        axis = self.axes["age"]
        starts = (np.arange(len(axis.nodes)) + NEGLIGIBLE) * axis.width
        remaining = np.r_[laws.as_law(self.duration).sf(starts), 0]
        return 1 - remaining[1:] / remaining[:-1]

    def place(self, arrival, origins):
        """`where` for arrivals with these values or laws. A clock that is not named starts at 0."""
        if "progress" in arrival and "progress" not in self.axes:
            arrival = arrival | {"age": scaled(arrival["progress"], self.duration)}
        where = np.ones((origins, 1))
        for name, axis in self.axes.items():
            shares = axis.shares(arrival[name]) if name in arrival else np.eye(1, len(axis.nodes))
            where = (where[:, :, None] * shares[:, None, :]).reshape(origins, -1)
        return sparse.csr_array(where.T) if (where > 0).mean() < 0.1 else where.T

    def shift(self, trait=None, cells=0):
        """`where` for a move along one trait, while the clock ticks. Off the mesh is lost."""
        where = sparse.eye_array(1)
        for name, count in zip(self.axes, self.shape, strict=True):
            move = 1 if name == "age" else cells if name == trait else 0
            where = sparse.kron(where, sparse.eye_array(count, k=-move))
        return sparse.csr_array(where)


def scaled(progress, duration):
    if not laws.is_law(progress):
        return progress * duration
    low, high = progress.support()  # only uniform() is allowed
    return laws.BY_NAME["uniform"](low * duration, high * duration)
