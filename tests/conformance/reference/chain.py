"""The fates of every class during one step: the whole meaning of a life cycle.

An individual meets at most one `Fate`, and dies unless one of that fate's moves takes it. Apart
from that it has `births`. In continuous time a rate is a chance of rate * step, and traits move
between neighbouring cells: upwind for growth, and by central differences where there is diffusion.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from conformance.reference.census import Census, Scope
from conformance.reference.mesh import Mesh
from conformance.reference.words import Model


class Arrivals(NamedTuple):
    target: str
    amount: Any  # for each class of origin: a mover's chance, or a litter's mean size
    where: Any
    litter: Any = None
    clonal: bool = False


class Fate(NamedTuple):
    chance: Any
    moves: list
    births: list


@dataclass
class Prospects:
    fates: list
    births: list

    def mean_moves(self):
        return [(fate.chance * move.amount, move) for fate in self.fates for move in fate.moves]

    def mean_births(self):
        in_events = [(fate.chance * x.amount, x) for fate in self.fates for x in fate.births]
        return in_events + [(litter.amount, litter) for litter in self.births]


class Chain:
    """A model on a mesh with `cells` cells to a trait. `step` is used in continuous time."""

    def __init__(self, table, cells, step=None):
        self.model = Model(table)
        self.step = step if self.model.continuous else self.model.step
        self.exposure = step if self.model.continuous else 1  # turns a rate into one step's worth
        self.meshes = {
            name: Mesh(self.model, stage, step, cells) for name, stage in self.model.stages.items()
        }
        self.fixed_places = {}


class ChainCensus(Census):
    """Expected numbers in each class."""

    def __init__(self, chain, numbers, time, variables, weather, past):
        super().__init__(chain.model, time, chain.step, variables, weather, past)
        self.chain = chain
        self.numbers = numbers
        self.prospects = cache(self.work_out_prospects)

    def total(self, stage, weight, asker):
        # Axes: the class that is counted, the class that asks, the replicate.
        traits = {name: x[:, None] for name, x in self.chain.meshes[stage].traits.items()}
        traits |= {f"self.{name}": value for name, value in asker.items()}
        totals = (self.numbers[stage][:, None] * Scope(self, traits).value(weight)).sum(axis=0)
        return totals[0] if len(totals) == 1 else totals

    def density(self, stage):
        volumes = self.chain.meshes[stage].volumes
        return self.numbers[stage] / np.where(volumes > 0, volumes, np.inf)

    def entries(self, stage):
        count = sum((x.where @ x.amount).sum(axis=0) for x in self.immigrants(stage))
        for origin in self.model.stages.values():
            if origin.feeds(stage):
                prospects = self.prospects(origin.name)
                moves = prospects.mean_moves() if origin.name != stage else []
                entering = [x for x in moves + prospects.mean_births() if x[1].target == stage]
                count = count + self.count(origin.name, entering)
        return count / self.chain.exposure

    def deaths(self, stage):
        survivors = self.count(stage, self.prospects(stage).mean_moves())
        return (self.look_up(stage) - survivors) / self.chain.exposure

    def count(self, origin, flows):
        return sum((x.where @ (mean * self.numbers[origin])).sum(axis=0) for mean, x in flows)

    def immigrants(self, stage):
        flows = self.model.stages[stage].immigrants
        return [self.arrivals(None, flow, self.chain.exposure) for flow in flows]

    def founders(self, stage):
        mesh = self.chain.meshes[stage]
        for flow in self.model.stages[stage].founders:
            if flow.density is None:
                yield self.arrivals(None, flow)
            else:
                numbers = Scope(self, mesh.traits).value(flow.density) * mesh.volumes
                yield Arrivals(
                    stage, np.full((1, 1), numbers.sum()), numbers / numbers.sum(), "exact"
                )

    def work_out_prospects(self, name):
        stage = self.model.stages[name]
        scope = Scope(self, self.chain.meshes[name].traits)
        fates = []
        for event in stage.events:
            moves = [move for flow in event.moves for move in self.moves(stage, flow)]
            births = [self.arrivals(name, flow) for flow in event.births]
            fates.append(Fate(scope.value(event.rate) * self.chain.exposure, moves, births))
        births = [self.arrivals(name, flow, self.chain.exposure) for flow in stage.births]
        if self.model.continuous:
            uneventful = 1 - sum(fate.chance for fate in fates)
            fates.append(Fate(uneventful, self.transport(stage), []))
            births = [x._replace(litter="poisson") for x in births]  # they come one at a time
        return Prospects(fates, births)

    def moves(self, stage, flow):
        move = self.arrivals(stage.name, flow, moving=True)
        if self.model.continuous or flow.target != stage.name or stage.duration is None:
            return [move]
        # Survival through the last step of a timed stage leads to the next stage.
        ending = self.chain.meshes[stage.name].ending
        return [move, *self.onward(stage, move.amount * ending, flow.arrival)]

    def onward(self, stage, chance, arrival=None):
        """Moves by `next`. Whoever comes back to the same stage starts it again."""
        moves = []
        for flow in stage.next:
            afresh = {"age": 0} if flow.target == stage.name else {}
            given = afresh | (arrival or {})
            moves.append(self.arrivals(stage.name, flow, chance, moving=True, given=given))
        return moves

    def transport(self, stage):
        """The moves of those to whom nothing happens: they age, develop, grow and diffuse."""
        mesh = self.chain.meshes[stage.name]
        going_on = 1 - mesh.ending
        leaving = mesh.ending
        staying = going_on
        moves = []
        speeds = dict.fromkeys(stage.diffusion, 0) | stage.growth
        if stage.development is not None:
            speeds["progress"] = stage.development
        for trait, speed in speeds.items():
            for direction in (1, -1):
                rate, at_edge = self.hopping(stage, trait, speed, direction)
                chance = going_on * rate * self.step
                moves.append(Arrivals(stage.name, chance, mesh.shift(trait, direction)))
                leaving = leaving + chance * at_edge
                staying = staying - chance
        assert np.all(staying > -1e-12), "the reference's step is too long for this model"
        return [*moves, Arrivals(stage.name, staying, mesh.shift()), *self.onward(stage, leaving)]

    def hopping(self, stage, trait, speed, direction):
        """The rate of moving into the neighbouring cell, and whether that is out of the range."""
        mesh = self.chain.meshes[stage.name]
        axis = mesh.axes[trait]
        at_edge = mesh.index[trait] == (len(axis.nodes) - 1 if direction > 0 else 0)
        at_face = mesh.traits | {trait: mesh.traits[trait] + direction * axis.width / 2}
        outward = direction * Scope(self, at_face).value(speed) / axis.width
        upwind = np.maximum(outward, 0)
        if trait not in stage.diffusion:
            return upwind, at_edge
        spreading = Scope(self, mesh.traits).value(stage.diffusion[trait]) / axis.width**2
        return np.where(at_edge, upwind, outward / 2 + spreading), at_edge

    def arrivals(self, origin, flow, factor=1.0, moving=False, given=None):
        """A flow out of the classes of the stage `origin`, or from outside if that is None."""
        source = self.chain.meshes.get(origin)
        scope = Scope(self, source.traits if source else {})
        size = source.size if source else 1
        amount = factor * scope.value(flow.rate) * np.ones((size, 1))

        written = (given or {}) | flow.arrival
        key = (flow, *written.values())
        where = self.chain.fixed_places.get(key)
        if where is None:
            arrival = self.carried(origin, flow.target) if moving else {}
            arrival |= {name: scope.value(value) for name, value in written.items()}
            where = self.chain.meshes[flow.target].place(arrival, size)
            if not any(self.model.changes_with_time(value) for value in written.values()):
                self.chain.fixed_places[key] = where
        return Arrivals(flow.target, amount, where, flow.litter, flow.key == "clones")

    def carried(self, origin, target):
        """A mover keeps its traits. In discrete time it is a step older, if that is counted."""
        before = self.model.stages[origin]
        after = self.model.stages[target]
        traits = self.chain.meshes[origin].traits
        arrival = {name: traits[name] for name in before.ranges}
        stays_timed = before is after and before.duration is not None
        if not self.model.continuous and (stays_timed or (before.ages and after.ages)):
            arrival["age"] = traits["age"] + 1
        return arrival
