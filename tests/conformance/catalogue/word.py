"""A word, and the model that is made from one word or several.

Every model has two stages. All its births are proportional to `births`, and its young feel
`stress`, so a word about the surroundings needs only to redefine `boost` or `stress`. Numbers are
proportional to `area`.
"""

import copy
import json
import re
import tomllib
from dataclasses import dataclass

from conformance.reference import inputs
from conformance.reference.words import Model

COMMON = """
format = 1
parameters = { fertility = 2, area = 1 }
define.births = "fertility * crowding * boost"
define.crowding = "1"
define.boost = "1"
define.stress = "0"
"""
CROWDING = "1 / (1 + adult / (3 * area))"
PLAIN = {
    "discrete": {
        "young": 'becomes = { young = "0.3 * exp(-stress)", adult = "0.4 * exp(-stress)" }',
        "adult": 'becomes.adult = 0.4\nproduces.young = "births"',
    },
    "continuous": {
        "young": 'becomes.adult = 1\nmortality = "0.3 + stress"',
        "adult": 'mortality = 0.8\nproduces.young = "births"',
    },
}
TIMES = {"discrete": [0, 1, 2, 3, 4, 5], "continuous": [0, 1.375, 2.75]}


@dataclass(frozen=True)
class Word:
    """`young` and `adult` replace the plain stages, and `more` is merged into the whole file.

    `newborn` is the state in which the young arrive. A definition whose name starts with `seen` is
    compared as a series. `times` replaces the usual ones, where a series has a corner near those.
    """

    time: str
    name: str
    young: str = ""
    adult: str = ""
    more: str = ""
    newborn: str = ""
    times: tuple = ()

    @property
    def family(self):
        """Words whose names differ only after a comma share a row of the table."""
        return self.name.split(",")[0]


def merge(table, changes):
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(table.get(key), dict):
            merge(table[key], value)
        else:
            table[key] = value


def give_state(stage, newborn, kinds):
    """Give these kinds of flow into young the state in which they arrive."""
    for table in [stage, *stage.get("events", {}).values()]:
        for kind in kinds:
            flow = table.get(kind, {}).get("young")
            if flow is not None:
                table[kind]["young"] = newborn | (
                    flow if isinstance(flow, dict) else {"rate": flow}
                )


class Case:
    def __init__(self, words):
        self.words = words
        self.time = words[0].time
        self.name = f"{self.time}: " + " + ".join(word.name for word in words)

        stages = {}
        for name, plain in PLAIN[self.time].items():
            text = next((getattr(word, name) for word in words if getattr(word, name)), plain)
            stages[name] = tomllib.loads(text)
        stages["adult"].setdefault("initial", "2 * area")
        self.table = tomllib.loads(COMMON) | {"time": self.time, "stages": stages}
        for word in words:
            merge(self.table, tomllib.loads(word.more))
        for word in words:
            if word.newborn:
                newborn = tomllib.loads(word.newborn)
                give_state(stages["young"], newborn, ["produces", "clones"])
                give_state(stages["adult"], newborn, ["produces", "clones", "becomes"])

        times = next((word.times for word in self.words if word.times), TIMES[self.time])
        self.times = [time * self.table.get("step", 1) for time in times]
        seen = [name for name in self.table["define"] if name.startswith("seen")]
        self.series = [*stages, *self.table.get("variables", {}), *seen]

    def crowded(self):
        """The model with births that fall as adults crowd, so that it has an equilibrium."""
        table = copy.deepcopy(self.table)
        table["define"]["crowding"] = CROWDING
        return table

    def in_area(self, area):
        table = copy.deepcopy(self.table)
        table["parameters"]["area"] = area
        return table

    def says(self, pattern):
        """Whether the text of the model, less the series that are only watched, has this in it."""
        definitions = {k: v for k, v in self.table["define"].items() if not k.startswith("seen")}
        return bool(re.search(pattern, json.dumps(self.table | {"define": definitions})))

    @property
    def has_random_weather(self):
        entries = map(inputs.written_out, self.table.get("inputs", {}).values())
        return any(
            "distribution" in entry or "transitions" in entry or entry.get("order") == "resample"
            for entry in entries
        )

    @property
    def individuals_interact(self):
        model = Model(self.table)
        read = model.reads("boost + stress")
        return bool(read & {*model.stages, *model.variables}) or self.says(r"(total|density)\(")
