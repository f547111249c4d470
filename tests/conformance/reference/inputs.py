"""The environment: the inputs' means, and their paths through time."""

import ast
import copy
import csv
from pathlib import Path

import numpy as np
from scipy import optimize, stats

from conformance.reference.census import Constants
from conformance.reference.expressions import evaluate

ROUNDING = 1e-9  # a time that is a whole number of periods belongs to the period that it starts
SPARE_PERIODS = 4  # drawn past the end, where a negative index finds the weather before the start


def written_out(entry):
    """An input as a table, with any file read into `values` and `times`."""
    if isinstance(entry, str):
        return {"distribution": entry}
    if "file" not in entry:
        return entry
    rows = list(csv.DictReader(Path(entry["file"]).read_text().splitlines()))
    first, last = entry.get("rows", [1, len(rows)])
    rows = rows[first - 1 : last]
    record = {"values": [float(row[entry["column"]]) for row in rows]}
    if "time" in entry:
        record["times"] = [float(row[entry["time"]]) for row in rows]
    return entry | record


def stationary(transitions):
    return np.linalg.matrix_power(np.array(transitions), 1000)[:, 0]


def calm(model):
    """Weather that stays at its mean."""
    result = {}
    for name, entry in model.inputs.items():
        entry = written_out(entry)
        if "distribution" in entry:
            result[name] = evaluate(entry["distribution"], Constants(model)).mean()
        elif "transitions" in entry:
            result[name] = stationary(entry["transitions"]) @ entry["values"]
        elif "times" in entry:
            result[name] = np.trapezoid(entry["values"], entry["times"]) / np.ptp(entry["times"])
        else:
            result[name] = np.mean(entry["values"])
    return lambda time: result


def in_average_year(table):
    """With `boost` averaged over any categories of the weather. In the catalogue the
    categories act through `boost` alone, to which births are proportional, so that averages the
    rates."""
    table = copy.deepcopy(table)
    for name, entry in table.get("inputs", {}).items():
        entry = written_out(entry)
        if "transitions" in entry:
            values, chances = entry["values"], stationary(entry["transitions"])
        elif entry.get("distribution", "").startswith("choice"):
            values, chances = ast.literal_eval(entry["distribution"].removeprefix("choice"))
        else:
            continue
        boost = table["define"]["boost"]
        terms = [
            f"{chance / sum(chances)} * ({boost.replace(name, f'({value})')})"
            for value, chance in zip(values, chances, strict=True)
        ]
        table["define"]["boost"] = " + ".join(terms)
    return table


def between_scores(model, entries, wanted):
    """The correlation of normal scores that gives two inputs' values the correlation `wanted`."""
    if wanted == 0:
        return 0.0
    first, second = (evaluate(entry["distribution"], Constants(model)) for entry in entries)
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    weights = weights / weights.sum()

    def standardised(law, scores):
        return (law.ppf(stats.norm.cdf(scores)) - law.mean()) / law.std()

    def excess(correlation):
        partners = correlation * nodes[:, None] + np.sqrt(1 - correlation**2) * nodes
        expected_partner = standardised(second, partners) @ weights
        return weights @ (standardised(first, nodes) * expected_partner) - wanted

    return optimize.brentq(excess, -0.99, 0.99)


def normal_scores(model, entries, shape, random):
    """Standard normal series, from which the inputs get the correlations that they ask for."""
    names = list(entries)
    correlation = np.eye(len(names))
    for row, entry in enumerate(entries.values()):
        for other, wanted in entry.get("correlation", {}).items():
            value = between_scores(model, [entry, entries[other]], wanted)
            correlation[row, names.index(other)] = value
            correlation[names.index(other), row] = value
    memory = np.array(
        [between_scores(model, [x, x], x.get("autocorrelation", 0)) for x in entries.values()]
    )
    scores = random.standard_normal((*shape, len(names))) @ np.linalg.cholesky(correlation).T
    for period in range(1, len(scores)):
        scores[period] = memory * scores[period - 1] + np.sqrt(1 - memory**2) * scores[period]
    return {name: scores[..., column] for column, name in enumerate(names)}


def markov_states(transitions, uniform):
    chances = stationary(transitions)[:, None]
    states = []
    for draws in uniform:
        states.append((draws > np.cumsum(chances, axis=0)[:-1]).sum(axis=0))
        chances = np.array(transitions)[:, states[-1]]
    return np.array(states)


class Weather:
    """Called with a time, gives each input's value in every replicate."""

    def __init__(self, model, until, replicates=1, seed=0):
        random = np.random.default_rng(seed)
        self.entries = {name: written_out(entry) for name, entry in model.inputs.items()}
        self.every = {name: entry.get("every", model.step) for name, entry in self.entries.items()}
        periods = int(until / min(self.every.values(), default=1)) + SPARE_PERIODS
        shape = (periods, replicates)
        scores = normal_scores(model, self.entries, shape, random)
        shared_rows = random.random(shape)

        self.paths = {}
        for name, entry in self.entries.items():
            values = np.array(entry.get("values", []), float)
            uniform = stats.norm.cdf(scores[name])
            if "distribution" in entry:
                self.paths[name] = evaluate(entry["distribution"], Constants(model)).ppf(uniform)
            elif "transitions" in entry:
                self.paths[name] = values[markov_states(entry["transitions"], uniform)]
            elif entry.get("order") == "resample":
                self.paths[name] = values[(shared_rows * len(values)).astype(int)]
            else:
                self.paths[name] = np.resize(values, periods)

    def __call__(self, time):
        return {name: self.value(name, time) for name in self.entries}

    def value(self, name, time):
        entry = self.entries[name]
        if "times" in entry:
            return np.interp(time, entry["times"], entry["values"])
        path = self.paths[name]
        period = int(np.floor(time / self.every[name] + ROUNDING))
        is_random = path.ndim == 2
        return path[period if is_random else max(period, 0)]
