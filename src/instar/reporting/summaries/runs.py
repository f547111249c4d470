"""What to say about runs through time: simulations, and the risk of extinction."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.reporting.document import (
    Block,
    Facts,
    Grid,
    Heading,
    Paragraph,
    figure,
    named,
    unit,
    units,
)
from instar.reporting.reading import stages_first
from instar.reporting.summaries.growth import describe_intervals

if TYPE_CHECKING:
    from instar.analysis.simulation.result import Simulation

_MOST_SERIES = 7
_MOST_LEVELS = 10
_INTERVALS = 10
"""A table over time shows about this many."""
_OSCILLATIONS = {
    "lasting": "a lasting cycle",
    "fading": "a fading oscillation",
    "growing": "a growing oscillation",
    "irregular": "irregular swings",
}


def _course(result: Simulation) -> str:
    model = result.context.model
    counted = list(model.stages) or list(model.variables)
    first = float(sum(result.series[name][0] for name in counted))
    last = float(sum(result.series[name][-1] for name in counted))
    end = "more than can be counted" if math.isnan(last) else figure(last)
    subject = "population" if model.stages else "sum of the variables"
    verdict = (
        f"In {figure(float(result.time[-1]))} {units(model)} the {subject} goes from "
        f"{figure(first)} to {end}."
    )
    is_mean = result.context.seed is not None and result.context.options["replicates"] > 1
    if is_mean:
        verdict += " That is the mean over the runs."
    cycles: dict[str, Any] = result.cycles or {}
    cycling = [cycle for name in counted if (cycle := cycles.get(name)) and cycle.kind]
    if cycling:
        with_period = [cycle for cycle in cycling if cycle.period]
        cycle = (with_period or cycling)[-1]
        verdict += f" {'A typical run' if is_mean else 'It'} shows {_OSCILLATIONS[cycle.kind]}"
        if cycle.period is None:
            verdict += ", with no clear period."
        elif cycle.kind == "irregular":
            verdict += f" with a period of about {figure(cycle.period, 2)} {units(model)}."
        else:
            verdict += f" with a period of {figure(cycle.period, 4)} {units(model)}."
    return named(model, verdict)


def simulation(result: Simulation) -> Iterator[Block]:
    context = result.context
    model = context.model
    yield Paragraph(_course(result))
    if context.seed is not None:
        yield Paragraph(
            f"These are means over {context.options['replicates']:,} random run(s); the seed "
            f"{context.seed} repeats them."
        )
    if result.error:
        errors = {name: error or 0 for name, error in result.error["series"].items()}
        worst = max(errors, key=errors.__getitem__)
        yield Paragraph(
            f"Method: {result.method}. The largest numerical error is about {errors[worst]:.1g}, "
            f"in {worst}."
        )

    names = list(stages_first(model, result.series))[:_MOST_SERIES]
    last = len(result.time) - 1
    picked = [*range(0, last, max(math.ceil(last / _INTERVALS), 1)), last]
    rows = [[result.time[i], *(result.series[name][i] for name in names)] for i in picked]
    yield Heading("Numbers over time (-o FILE.csv saves them all)")
    yield Grid([[unit(model), *names], *rows])

    cycles = {name: cycle for name, cycle in (result.cycles or {}).items() if cycle}
    if cycles:
        start, stop = next(iter(cycles.values())).window
        rows = [
            [name, own.min, own.max, own.period, own.kind, own.settled]
            for name, own in stages_first(model, cycles).items()
        ]
        yield Heading(f"From {unit(model)} {figure(start)} to {figure(stop)}")
        headings = ["series", "lowest", "highest", f"period ({units(model)})", "cycle", "settled"]
        yield Grid([headings, *rows])


def _chance(result: Any) -> str:
    model = result.context.model
    threshold = result.context.options["threshold"]
    event = f"falling to {figure(float(threshold))} or below" if threshold else "extinction"
    condition = result.context.options.get("extinct_when")
    if condition:
        event = f"extinction ({condition})"
    if result.extinction_probability is None:
        least, most = result.bounds
        chance = f"between {least:.1%} and {most:.1%}"
    else:
        chance = f"{result.extinction_probability:.1%}"
    low, high = result.interval
    verdict = (
        f"The chance of {event} within {figure(float(result.time[-1]))} {units(model)} is "
        f"{chance} (95% interval {low:.1%} to {high:.1%}, from {result.replicates:,} runs)."
    )
    if result.failed_to_establish:
        verdict += (
            f" That includes {result.failed_to_establish:.1%} in which the population fails to "
            "establish: "
        )
        if condition:
            verdict += "the condition holds throughout."
        else:
            verdict += f"it never gets above {figure(float(threshold))}."
    elif condition and result.risk.not_established[0] > 0:
        verdict += " It counts from when the condition first fails to hold."
    elif result.risk.not_established[0] > 0:
        verdict += f" It counts from when the total is first above {figure(float(threshold))}."
    return named(model, verdict)


def _outcomes(result: Any) -> Iterator[Block]:
    model = result.context.model
    has_several = len(result.scenarios) > 1
    rows = [
        ["outcome", "chance", "time to the first", f"spells per {unit(model)}", "share of time"]
    ]
    for scenario in result.scenarios:
        for name, own in scenario.outcomes.items():
            label = f"{name}, {scenario.name}" if has_several else name
            keys = ("chance", "time", "spells", "share")
            rows.append([label, *(_with_error(own[key], own[f"{key}_error"]) for key in keys)])
    if len(rows) > 1:
        yield Heading("Outcomes (standard errors in brackets)")
        yield Grid(rows)


def _with_error(value: float | None, error: float | None) -> Any:
    if value is None or error is None:
        return value
    return f"{figure(value, 4)} ({figure(error, 2)})"


def _local_risks(result: Any) -> Iterator[Block]:
    for group, levels in result.local_risk.items():
        rows = [
            [name, own.extinction_probability, *own.interval, result.occupancy[group][name][-1]]
            for name, own in levels.items()
        ]
        title = f"Risk by {group}"
        if len(rows) > _MOST_LEVELS:
            rows = sorted(rows, key=lambda row: -(row[1] or 0))[:_MOST_LEVELS]
            title += f": the highest {_MOST_LEVELS} of {len(levels):,}"
        yield Heading(title)
        yield Grid([[group, "risk", "2.5%", "97.5%", "occupied at the end"], *rows])


def viability(result: Any) -> Iterator[Block]:
    model = result.context.model
    yield Paragraph(_chance(result))
    ending = result.time_to_extinction
    rate = f"log, per {unit(model)}"
    error = f"standard error {result.stochastic_growth_standard_error or 0:.1g}"
    facts = [
        ("median time to extinction", ending.median, units(model)),
        ("mean time to extinction", ending.mean, f"{units(model)}, among the runs that die out"),
        ("expected minimum", result.expected_minimum_abundance, "individuals"),
        ("stochastic growth rate", result.stochastic_growth_rate, f"{rate} ({error})"),
        ("small-noise approximation", result.small_noise_growth_rate, rate),
        ("seed", result.context.seed, "repeats these runs"),
    ]
    yield Facts([(label, figure(value), note) for label, value, note in facts if value is not None])

    if len(result.scenarios) > 1:
        rows = [["scenario", "risk", "difference", "2.5%", "97.5%", "expected minimum"]]
        for own in result.scenarios:
            difference = [own.difference, *(own.difference_interval or (None, None))]
            minimum = own.expected_minimum_abundance
            rows.append([own.name, own.extinction_probability, *difference, minimum])
        failures = [own.failed_to_establish for own in result.scenarios]
        if any(failures):
            column = ["not established", *failures]
            rows = [[*row, cell] for row, cell in zip(rows, column, strict=True)]
        yield Heading("Scenarios, on the same weather")
        yield Grid(rows)
    yield from _outcomes(result)
    yield from _local_risks(result)
    yield from describe_intervals(result.intervals)

    lowest, _, median, _, highest = result.abundance.quantiles
    columns = {unit(model): result.time, "risk": result.risk.probability}
    if result.risk.not_established[0] > 0:
        columns["not established"] = result.risk.not_established
    columns |= {"median total": median, "2.5%": lowest, "97.5%": highest}
    picked = np.unique(np.linspace(0, len(result.time) - 1, _INTERVALS + 1).astype(int))
    rows = [[column[i] for column in columns.values()] for i in picked]
    yield Heading("Over time")
    yield Grid([list(columns), *rows])
