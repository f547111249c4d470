"""What to say about the result of `analyze`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from instar.analysis.growth.result import Analysis
from instar.analysis.result import columns_to_table, flattened
from instar.reporting.document import (
    Block,
    Facts,
    Grid,
    Heading,
    Paragraph,
    figure,
    per_step,
    sentence,
    unit,
    units,
)

_Row = tuple[str, str, str]


class _Reader:
    """Looks up dotted keys, and gathers the labels of missing ones under their reasons."""

    def __init__(self, result: Analysis) -> None:
        self.result = result
        self.missing: dict[str, list[str]] = {}

    def get(self, key: str) -> Any:
        value: Any = self.result
        for part in key.split("."):
            value = getattr(value, part, None)
        return value

    def reason(self, key: str) -> str | None:
        parts = key.rstrip("_").split(".")
        keys = (".".join(parts[:end]) for end in range(1, len(parts) + 1))
        return next((self.result._reasons[k] for k in keys if k in self.result._reasons), None)

    def facts(self, title: str, *rows: tuple[str, str, str]) -> Iterator[Block]:
        found: list[_Row] = []
        for label, key, remark in rows:
            value = self.get(key)
            if value is not None:
                error = dict(flattened(self.result.error)).get(key.rstrip("_"))
                found.append(
                    (
                        label,
                        figure(value, 6),
                        remark
                        + (f" (error {error:.0e})" if error and error > 1e-9 * abs(value) else ""),
                    )
                )
            elif reason := self.reason(key):
                self.missing.setdefault(reason, []).append(label)
        if found:
            yield Heading(title)
            yield Facts(found)


def verdict(result: Analysis) -> str:
    model, growth = result._model, result.lambda_
    codes = {notice.code for notice in result.warnings}
    if growth is None:
        return sentence(f"the model has no long-run growth rate: {result._reasons['lambda']}")
    subject = (
        "When rare, the population" if "low_density" in codes else "In the long run the population"
    )
    if "no_births" in codes and growth < 1:
        return "Nothing reproduces in this model, so it describes survival alone."
    if growth == 0:
        return "The population dies out within a fixed time: its life cycle has no loop."
    if abs(growth - 1) < 1e-9:
        return f"{subject} neither grows nor declines."
    change = (
        f"{figure(growth, 4)}-fold" if growth >= 2 else f"by {figure(abs(growth - 1) * 100, 3)}%"
    )
    time = figure(math.log(2) * model.step / abs(math.log(growth)), 3)
    words = ("grows", "doubles") if growth > 1 else ("declines", "halves")
    waves = f", in waves of {result.imprimitivity} steps" if "periodic" in codes else ""
    return (
        f"{subject} {words[0]} {change} {per_step(model)}{waves}. It {words[1]} in {time} "
        f"{units(model)}."
    )


def describe_analysis(result: Analysis) -> Iterator[Block]:
    model, read = result._model, _Reader(result)
    times = units(model)
    yield Paragraph(f"{model.name}. {verdict(result)}" if model.name else verdict(result))
    if result._options.get("target") is not None:
        found = read.get("target")
        yield Paragraph(
            f"For lambda {found.lambda_:g}, {found.vary} must be {figure(found.value, 6)}: a "
            f"change of {found.change:+.5g}."
            if found
            else sentence(f"the target cannot be met: {read.reason('target')}")
        )
    yield from read.facts(
        "Growth",
        ("lambda", "lambda_", f"growth factor {per_step(model)}"),
        ("r", "r", f"growth rate per {unit(model)}"),
        ("R0", "R0", "offspring per newborn, over its life"),
        ("generation time", "generation_time.replacement", f"{times} to grow by the factor R0"),
        (
            "cohort generation time",
            "generation_time.cohort",
            f"{times}: a cohort's mean age at its births",
        ),
        ("age of parents", "generation_time.parent_age", f"{times}, in the stable population"),
    )
    yield from read.facts(
        "A newborn's life",
        ("life expectancy", "life_expectancy", times),
        ("variance of lifespan", "lifespan.variance", f"{times} squared"),
        ("longevity", "longevity", f"{times} until 1% are left"),
        ("chance of maturing", "maturity.chance", ""),
        ("age at maturity", "maturity.age", times),
        ("variance of offspring", "lifetime_offspring.variance", "over a life"),
        ("entropy", "entropy.keyfitz_discrete", "Keyfitz; below 1, mortality rises with age"),
    )
    yield from describe_intervals(result.intervals)
    yield from _stages(result, read)
    if means := read.get("mean_state"):
        yield Heading("Mean traits")
        rows = [
            [f"{name}: {trait}", *found.values()]
            for name, traits in means.items()
            for trait, found in traits.items()
        ]
        yield Grid([["trait", "stable population", "at reproduction", "at death"], *rows])
    yield from _influences(result, read)
    yield from _short_run(read, times) if model.time == "discrete" else ()
    yield from _life_table(result, read)
    if read.missing:
        yield Heading("Not defined for this model")
        for reason, labels in read.missing.items():
            yield Paragraph(f"{', '.join(labels)}: {reason}.")


def _short_run(read: _Reader, times: str) -> Iterator[Block]:
    yield from read.facts(
        "The short run, relative to steady growth",
        ("damping ratio", "damping_ratio", "the larger, the sooner the structure settles"),
        ("time to converge", "transients.time_to_converge", f"{times} for waves to fall to 1%"),
        (
            "reactivity",
            "transients.reactivity.upper",
            "the most that one step can add, as a factor",
        ),
        ("amplification", "transients.amplification.bound", "the greatest factor at any time"),
        ("attenuation", "transients.attenuation.bound", "the least factor at any time"),
        ("inertia, upper", "transients.inertia.upper", "the greatest lasting factor"),
        ("inertia, lower", "transients.inertia.lower", "the least lasting factor"),
        (
            "momentum",
            "transients.momentum",
            "final size over present, if births moved to replacement",
        ),
    )


def _stages(result: Analysis, read: _Reader) -> Iterator[Block]:
    _, *rows = result._stage_table()
    titles = ["stage", "stable share", "reproductive value", f"life left ({units(result._model)})"]
    kept = [i for i in range(len(titles)) if any(row[i] is not None for row in rows)]
    for key in ("stable_distribution", "reproductive_value"):
        if reason := read.reason(key):
            read.missing.setdefault(reason, []).append(key.replace("_", " "))
    if len(kept) > 1:
        yield Heading("Stages")
        yield Grid([[row[i] for i in kept] for row in (titles, *rows)])


def _influences(result: Analysis, read: _Reader) -> Iterator[Block]:
    growth = "lambda" if result._model.time == "discrete" else "r"
    rows = []
    for name, effect in (result.parameters or {}).items():
        columns = [
            effect.get(key) for key in ("value", "sensitivity", "elasticity", "R0_elasticity")
        ]
        if np.ndim(effect.value):
            rows += [
                [f"{name}[{i}]", *(None if c is None else c[i] for c in columns)]
                for i in range(min(len(effect.value), 50))
            ]
        else:
            rows.append([name, *columns])
        if reason := read.reason(f"parameters.{name}.sensitivity"):
            read.missing.setdefault(reason, []).append(f"sensitivity to {name}")
    if any(row[2] is not None for row in rows):
        yield Heading(f"Parameters (elasticity: the % change in {growth} for a 1% rise)")
        yield Grid([["parameter", "value", "sensitivity", "elasticity", "elasticity of R0"], *rows])
    elasticity, labels = read.get("elasticity"), read.get("classes")
    if elasticity is not None and labels and len(labels) <= 60 and not hasattr(result, "kernel"):
        ranked = np.argsort(-elasticity.round(12), axis=None, kind="stable")[:6]
        places = [
            place
            for place in zip(*np.unravel_index(ranked, elasticity.shape), strict=True)
            if elasticity[place]
        ]
        entries = [
            [
                labels[j],
                labels[i],
                *(read.get(k)[i, j] for k in ("matrix", "sensitivity", "elasticity")),
            ]
            for i, j in places
        ]
        yield Heading(f"The transitions that matter most to {growth}")
        yield Grid([["from", "to", "entry", "sensitivity", "elasticity"], *entries])


def _life_table(result: Analysis, read: _Reader) -> Iterator[Block]:
    table = result.life_table
    if not table or result._model.time != "discrete":
        return
    count = int(
        np.sum((table.survivorship >= 0.001) | (np.cumsum(table.share_of_R0[::-1])[::-1] > 0.001))
    )
    columns = {"age x": table.age, "survivorship lx": table.survivorship,
    "fertility fx": table.fertility,
               "share of R0": table.share_of_R0}  # fmt: skip
    euler = read.get("euler_lotka")
    if euler:
        columns["lx fx / lambda^x"] = np.append(euler.terms, np.zeros(count))
    yield Heading(
        "Life table (the first census interval is age 1)"
        if result._model.step == 1
        else "Life table"
    )
    yield Grid(
        columns_to_table({name: values[:count] for name, values in columns.items()}), most=15
    )
    if euler:
        yield Paragraph(
            "Lambda solves the Euler-Lotka equation: the sum of lx fx / lambda^x is 1, with x in "
            "steps."
        )


def describe_intervals(intervals: dict[str, Any] | None) -> Iterator[Block]:
    if intervals:
        yield Heading("Over the uncertain parameters")
        yield Grid(
            [
                ["quantity", "mean", "2.5%", "97.5%"],
                *([key, x.mean, *x.interval] for key, x in intervals.items()),
            ]
        )
