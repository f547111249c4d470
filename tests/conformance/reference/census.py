"""What the names in an expression stand for, at one moment.

A population-level value is a number, or an array with one element for each replicate.
"""

from conformance.reference.expressions import evaluate, reads_self


class Constants:
    """The scope of an expression that reads parameters alone."""

    def __init__(self, model):
        self.model = model

    def look_up(self, name):
        if name in self.model.definitions:
            return evaluate(self.model.definitions[name], self)
        return self.model.parameters[name]


class Census:
    """The population at one moment. Subclasses know how to sum over a stage."""

    def __init__(self, model, time, step, variables, weather, past):
        self.model = model
        self.time = time
        self.step = step
        self.weather = weather
        self.values = variables | weather(time) | {"t": time}
        self.past = past  # a list of this run's censuses, shared among them
        self.index = len(past)
        past.append(self)

    def look_up(self, name):
        if name in self.model.stages and name not in self.values:
            self.values[name] = self.total(name, 1, {})
        return self.values[name]

    def earlier(self, name, delay):
        steps = round(delay / self.step) if self.model.continuous else round(delay)
        if steps <= self.index:
            return self.past[self.index - steps].value(name)
        # Before the start there was weather, but no step was taken. The rest was as it starts.
        if name in self.model.inputs:
            return self.weather(self.time - steps * self.step)[name]
        if not self.model.continuous and self.model.reads(name) & {"entries", "deaths"}:
            return 0.0
        return self.past[0].value(name)

    def value(self, expression):
        return evaluate(expression, Scope(self))

    def next_variables(self):
        if not self.model.continuous:
            return {name: self.value(x["update"]) for name, x in self.model.variables.items()}
        return {
            name: self.values[name] + self.step * self.value(variable["change"])
            for name, variable in self.model.variables.items()
        }


def first_variables(model):
    return {
        name: evaluate(variable["initial"], Constants(model))
        for name, variable in model.variables.items()
    }


class Scope:
    """The census as it is seen by individuals with these traits.

    `spread` gives each of them the value of its own replicate.
    """

    def __init__(self, census, traits=None, spread=lambda value: value):
        self.census = census
        self.traits = traits or {}
        self.spread = spread

    def value(self, expression):
        return evaluate(expression, self)

    def look_up(self, name):
        model = self.census.model
        if name in self.traits:
            return self.traits[name]
        if name in model.parameters:
            return model.parameters[name]
        if name in model.definitions:
            return self.value(model.definitions[name])
        if name.startswith("new."):
            return self.traits["new"]
        return self.spread(self.census.look_up(name))

    def arriving_at(self, new):
        return Scope(self.census, self.traits | {"new": new}, self.spread)

    def total(self, stage, weight=1):
        if reads_self(weight):
            return self.census.total(stage, weight, self.traits)
        return self.spread(self.census.total(stage, weight, {}))

    def lag(self, name, delay):
        return self.spread(self.census.earlier(name, self.value(delay)))

    def density(self, stage):
        return self.census.density(stage)

    def entries(self, stage):
        return self.census.entries(stage)

    def deaths(self, stage):
        return self.census.deaths(stage)
