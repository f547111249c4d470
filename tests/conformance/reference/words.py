"""The dict of a model file, with its shorthand written out."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from conformance.reference.expressions import names_in


@dataclass(eq=False)
class Flow:
    target: str
    rate: Any
    arrival: dict = field(default_factory=dict)
    litter: Any = "poisson"
    density: Any = None  # of founders, in place of a count
    key: str = ""  # under which it was written


@dataclass
class Event:
    rate: Any
    moves: list
    births: list


def read_flow(target, written, amount="rate"):
    if not isinstance(written, dict):
        return Flow(target, written)
    arrival = dict(written)
    rate = arrival.pop(amount, 1)
    litter = arrival.pop("litter", "poisson")
    density = arrival.pop("density", None)
    return Flow(target, rate, arrival, litter, density)


def read_flows(table, *keys):
    return [
        replace(read_flow(*entry), key=key) for key in keys for entry in table.get(key, {}).items()
    ]


class Stage:
    def __init__(self, name, table):
        self.name = name
        self.ranges = table.get("state", {})
        self.growth = table.get("growth", {})
        self.diffusion = table.get("diffusion", {})
        self.eviction = table.get("eviction", "nearest")
        self.ages = table.get("ages")
        self.open_ended = table.get("open_ended", False)
        self.duration = table.get("duration")
        self.development = table.get("development")
        self.births = read_flows(table, "produces", "clones", "contributes")

        # A move, and a death, are events without births.
        self.events = [
            Event(flow.rate, [Flow(flow.target, 1, flow.arrival)], [])
            for flow in read_flows(table, "becomes")
        ]
        if "mortality" in table:
            self.events.append(Event(table["mortality"], [], []))
        for event in table.get("events", {}).values():
            births = read_flows(event, "produces", "clones")
            self.events.append(Event(event["rate"], read_flows(event, "becomes"), births))

        following = table.get("next", {})
        if isinstance(following, str):
            following = {following: 1}
        self.next = [read_flow(*entry) for entry in following.items()]

        self.immigrants = [read_flow(name, table["immigration"])] if "immigration" in table else []
        initial = table.get("initial", [])
        groups = initial if isinstance(initial, list) else [initial]
        self.founders = [read_flow(name, group, amount="count") for group in groups]
        for group in self.founders:
            group.litter = "exact"

    def feeds(self, target):
        """Whether anyone enters `target` from here. Staying in a stage is not entering it."""
        births = self.births + [flow for event in self.events for flow in event.births]
        moves = self.next + [flow for event in self.events for flow in event.moves]
        flows = births if target == self.name else births + moves
        return any(flow.target == target for flow in flows)


class Model:
    def __init__(self, table):
        self.continuous = table["time"] == "continuous"
        self.step = table.get("step", 1)
        self.parameters = {
            name: np.array(value, float) if isinstance(value, list) else float(value)
            for name, value in table.get("parameters", {}).items()
        }
        self.definitions = table.get("define", {})
        self.inputs = table.get("inputs", {})
        self.variables = table.get("variables", {})
        self.stages = {name: Stage(name, stage) for name, stage in table["stages"].items()}

    def reads(self, expression):
        """Every name in an expression, and in the definitions behind it."""
        direct = names_in(expression) if isinstance(expression, str) else set()
        behind = [self.reads(self.definitions[name]) for name in direct & self.definitions.keys()]
        return direct.union(*behind)

    def changes_with_time(self, expression):
        return bool(self.reads(expression) & {"t", *self.inputs, *self.variables, *self.stages})
