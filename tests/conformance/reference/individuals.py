"""A naive simulation: every individual of every replicate, with its own traits and draws.

A stage is a dict of arrays with an element for each individual. Continuous time takes short steps.
There is no mesh, and nothing is shared with `chain` but the reading of the words.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from conformance.reference import inputs, laws
from conformance.reference.census import Census, Scope, first_variables
from conformance.reference.words import Model

# Rates here are near 1, so the bias of this step is about 0.4%: a fraction of a standard error.
SHORT_STEP = 1 / 128


class Runs(NamedTuple):
    series: dict  # for each name, an array of times by replicates
    extinct: (
        np.ndarray
    )  # whether each replicate emptied after holding someone, or never held anyone


def select(group, chosen):
    return {name: values[chosen] for name, values in group.items()}


class Population(Census):
    def __init__(self, model, groups, replicates, *moment):
        super().__init__(model, *moment)
        self.groups = groups
        self.replicates = replicates

    def scope(self, group):
        return Scope(self, group, lambda x: x[group["replicate"]] if np.ndim(x) else x)

    def each(self, group, expression):
        return np.broadcast_to(self.scope(group).value(expression), group["replicate"].shape)

    def total(self, stage, weight, asker):
        group = self.groups[stage]
        if not asker:
            return 1.0 * np.bincount(group["replicate"], self.each(group, weight), self.replicates)
        # Each of those who ask is paired with everyone in its replicate, itself included.
        askers, others = (self.membership(asker).T @ self.membership(group)).nonzero()
        pairs = select(group, others)
        pairs |= {f"self.{name}": values[askers] for name, values in asker.items()}
        return 1.0 * np.bincount(askers, self.each(pairs, weight), len(asker["replicate"]))

    def membership(self, group):
        count = len(group["replicate"])
        places = group["replicate"], np.arange(count)
        return sparse.csr_array((np.ones(count), places), (self.replicates, count))


class Simulation:
    def __init__(self, table, replicates, seed):
        self.model = Model(table)
        self.replicates = replicates
        self.seed = seed
        self.random = np.random.default_rng([seed, 1])
        self.step = SHORT_STEP if self.model.continuous else self.model.step
        self.exposure = SHORT_STEP if self.model.continuous else 1
        self.outside = {"replicate": np.arange(replicates)}
        self.census = None
        self.arrived = {}

    def run(self, names, times):
        weather = inputs.Weather(self.model, times[-1], self.replicates, self.seed)
        variables = first_variables(self.model)
        self.census = Population(self.model, {}, self.replicates, 0, 1, variables, weather, [])
        self.arrived = {name: [] for name in self.model.stages}
        for stage in self.model.stages.values():
            self.add_litters(self.outside, stage.founders)

        past = []
        established = np.zeros(self.replicates, bool)
        extinct = np.zeros(self.replicates, bool)
        for index in range(round(times[-1] / self.step) + 1):
            time = index * self.step
            moment = (time, self.step, variables, weather, past)
            self.census = Population(self.model, self.gather(), self.replicates, *moment)
            is_empty = sum(self.census.look_up(name) for name in self.model.stages) == 0
            extinct |= established & is_empty
            established |= ~is_empty
            for stage in self.model.stages.values():
                self.live(stage)
            variables = self.census.next_variables()

        wanted = [past[round(time / self.step)] for time in times]
        series = {name: np.array([x.each(self.outside, name) for x in wanted]) for name in names}
        return Runs(series, extinct | ~established)

    def gather(self):
        groups = {}
        for name, stage in self.model.stages.items():
            keys = ["replicate", "age", "progress", "allotted", *stage.ranges]
            parts = self.arrived[name] or [dict.fromkeys(keys, np.zeros(0, int))]
            groups[name] = {key: np.concatenate([part[key] for part in parts]) for key in keys}
            self.arrived[name] = []
        return groups

    def live(self, stage):
        group = self.census.groups[stage.name]
        self.add_litters(self.outside, stage.immigrants, self.exposure)
        self.add_litters(group, stage.births, self.exposure)
        *struck, spared = self.divide(group, stage.events, self.exposure)
        for event, these in zip(stage.events, struck, strict=True):
            self.add_litters(these, event.births)
            for flow, movers in zip(event.moves, self.divide(these, event.moves), strict=False):
                self.move(stage, movers, flow)
        if self.model.continuous:
            self.grow(stage, spared)

    def divide(self, group, options, factor=1):
        """Those who take each of some exclusive options, and last those who take none."""
        draw = self.random.random(len(group["replicate"]))
        parts = []
        for option in options:
            chance = factor * self.census.each(group, option.rate)
            parts.append(select(group, (draw >= 0) & (draw < chance)))
            draw = draw - chance
        return [*parts, select(group, draw >= 0)]

    def add_litters(self, parents, flows, factor=1):
        for flow in flows:
            assert flow.density is None, "founders given as a density are left to the chain"
            mean = factor * self.census.each(parents, flow.rate)
            sizes = laws.draw_litters(flow.litter, mean, self.random)
            of_each = select(parents, np.repeat(np.arange(len(sizes)), sizes))
            self.arrive(of_each, flow.target, flow.arrival)

    def move(self, stage, movers, flow):
        target = self.model.stages[flow.target]
        stays_timed = target is stage and stage.duration is not None and not self.model.continuous
        arrival = flow.arrival
        if stays_timed:
            finished = movers["age"] + 1 >= movers["allotted"]
            self.finish(stage, select(movers, finished), arrival)
            movers = select(movers, ~finished)
        if stays_timed or (stage.ages and target.ages):
            arrival = {"age": "age + 1"} | arrival
        self.arrive(movers, flow.target, arrival)

    def finish(self, stage, group, arrival):
        for flow, movers in zip(stage.next, self.divide(group, stage.next), strict=False):
            ageless = {name: value for name, value in arrival.items() if name != "age"}
            self.arrive(movers, flow.target, ageless | flow.arrival)

    def grow(self, stage, before):
        group = before | {"age": before["age"] + self.step}
        if stage.development is None:
            group["progress"] = group["age"] / group["allotted"]
        else:
            speed = self.census.each(before, stage.development)
            group["progress"] = before["progress"] + self.step * speed
        leaving = group["progress"] >= 1
        for trait, (low, high) in stage.ranges.items():
            drift = self.step * self.census.each(before, stage.growth.get(trait, 0))
            value = before[trait] + drift
            leaving |= (value > high) | (value < low)
            if trait in stage.diffusion:
                variance = 2 * self.step * self.census.each(before, stage.diffusion[trait])
                value = value + np.sqrt(variance) * self.random.standard_normal(len(value))
                value = high - abs(high - low - abs(value - low))  # reflected at both ends
            group[trait] = np.clip(value, low, high)
        self.finish(stage, select(group, leaving), {})
        self.arrived[stage.name].append(select(group, ~leaving))

    def arrive(self, origins, target, arrival):
        stage = self.model.stages[target]
        count = len(origins["replicate"])
        if count == 0:
            return
        group = {"replicate": origins["replicate"]}
        group["allotted"] = self.draw(origins, stage.duration or "inf")
        group["age"] = self.draw(origins, arrival.get("age", stage.ages[0] if stage.ages else 0))
        group["progress"] = group["age"] / group["allotted"]
        if "progress" in arrival:
            group["progress"] = self.draw(origins, arrival["progress"])
            if stage.duration:
                group["age"] = group["progress"] * group["allotted"]

        kept = np.ones(count, bool)
        if stage.ages:
            kept = (group["age"] <= stage.ages[1]) | stage.open_ended
            group["age"] = np.minimum(group["age"], stage.ages[1])
        for trait, (low, high) in stage.ranges.items():
            expression = arrival.get(trait, trait)
            value = self.draw(origins, expression)
            outside = (value < low) | (value > high)
            while stage.eviction == "truncate" and outside.any():
                value[outside] = self.draw(select(origins, outside), expression)
                outside = (value < low) | (value > high)
            if stage.eviction == "lose":
                kept &= ~outside
            group[trait] = np.clip(value, low, high)
        self.arrived[target].append(select(group, kept))

    def draw(self, group, expression):
        count = len(group["replicate"])
        value = self.census.scope(group).value(expression)
        if laws.is_law(value):
            return value.rvs(size=count, random_state=self.random)
        return value * np.ones(count)
