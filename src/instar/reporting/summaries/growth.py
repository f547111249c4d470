"""What to say about the result of `analyze`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from instar.analysis.growth.result import Analysis
from instar.analysis.result import columns_to_table, flattened
from instar.backends import is_discrete
from instar.errors import listing
from instar.reporting.document import (
    Block,
    Facts,
    Grid,
    Heading,
    Paragraph,
    figure,
    named,
    per_step,
    sentence,
    unit,
    units,
)
from instar.reporting.reading import has_traits, own_stages

_Row = tuple[str, str, str]
_STATIONARY = 1e-9
"""A growth factor this near to 1 is called steady."""
_VISIBLE_ERROR = 1e-9
"""A smaller relative error is not worth printing."""
_MOST_ELEMENTS = 50
_MOST_CLASSES = 60
"""With more, single transitions say little."""
_MOST_TRANSITIONS = 6
_MOST_MISSING = 40
_NEGLIGIBLE_SHARE = 0.001
"""The life table ends when no more than this is left of both the cohort and its births."""


class _Reader:
    """Looks up dotted keys, and gathers the labels of missing ones under their reasons."""

    def __init__(self, result: Analysis) -> None:
        self.result = result
        self.model = result.context.model
        self.is_over_cycle = any(notice.code == "cycle" for notice in result.warnings)
        """Most keys are then withheld, and only the main ones are listed as missing."""
        self.missing: dict[str, list[str]] = {}

    def get(self, key: str) -> Any:
        value: Any = self.result
        for part in key.split("."):
            value = getattr(value, part, None)
        return value

    def reason(self, key: str) -> str | None:
        """Why this key, or one that holds it, is withheld."""
        reasons = self.result.context.reasons
        parts = key.rstrip("_").split(".")
        keys = (".".join(parts[:end]) for end in range(1, len(parts) + 1))
        return next((reasons[key] for key in keys if key in reasons), None)

    def note_if_missing(self, key: str, label: str) -> None:
        if reason := self.reason(key):
            self.missing.setdefault(reason, []).append(label)

    def facts(self, title: str, *rows: _Row) -> Iterator[Block]:
        """Each row is a label, a key and a remark."""
        found: list[_Row] = []
        for label, key, remark in rows:
            value = self.get(key)
            if value is None:
                self.note_if_missing(key, label)
                continue
            error = dict(flattened(self.result.error)).get(key.rstrip("_"))
            if error and error > _VISIBLE_ERROR * abs(value):
                remark += f" (error {error:.0e})"
            found.append((label, figure(value, 6), remark))
        if found:
            yield Heading(title)
            yield Facts(found)


def verdict(result: Analysis) -> str:
    model = result.context.model
    growth = result.lambda_
    codes = {notice.code for notice in result.warnings}
    if growth is None:
        reason = result.context.reasons["lambda"]
        return sentence(f"the model has no long-run growth rate: {reason}")
    subject = (
        "When rare, the population" if "low_density" in codes else "In the long run the population"
    )
    if "no_births" in codes and growth < 1:
        return "Nothing reproduces in this model, so it describes survival alone."
    if growth == 0:
        return "The population dies out within a fixed time: its life cycle has no loop."
    if abs(growth - 1) < _STATIONARY:
        return f"{subject} neither grows nor declines."
    change = (
        f"{figure(growth, 4)}-fold" if growth >= 2 else f"by {figure(abs(growth - 1) * 100, 3)}%"
    )
    time = figure(math.log(2) * model.step / abs(math.log(growth)), 3)
    grows, doubles = ("grows", "doubles") if growth > 1 else ("declines", "halves")
    waves = f", in waves of {result.imprimitivity} steps" if "periodic" in codes else ""
    return (
        f"{subject} {grows} {change} {per_step(model)}{waves}. It {doubles} in {time} "
        f"{units(model)}."
    )


def _target(read: _Reader) -> str:
    found = read.get("target")
    if not found:
        return sentence(f"the target cannot be met: {read.reason('target')}")
    return (
        f"For lambda {found.lambda_:g}, {found.vary} must be {figure(found.value, 6)}: a "
        f"change of {found.change:+.5g}."
    )


def describe_analysis(result: Analysis) -> Iterator[Block]:
    read = _Reader(result)
    model = read.model
    times = units(model)
    yield Paragraph(named(model, verdict(result)))
    if result.context.options.get("target") is not None:
        yield Paragraph(_target(read))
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
    yield from _newborn(read, times)
    yield from describe_intervals(result.intervals)
    yield from _stages(read)
    if means := read.get("mean_state"):
        yield Heading("Mean traits")
        rows = [
            [f"{name}: {trait}", *found.values()]
            for name, traits in means.items()
            for trait, found in traits.items()
        ]
        yield Grid([["trait", "stable population", "at reproduction", "at death"], *rows])
    yield from _parameters(read)
    yield from _transitions(read)
    if is_discrete(model):
        yield from _short_run(read, times)
        yield from _life_table(read)
    if read.missing:
        yield Heading("Not defined for this model")
        for reason, labels in read.missing.items():
            yield Paragraph(f"{listing(labels, _MOST_MISSING)}: {reason}.")


def _newborn(read: _Reader, times: str) -> Iterator[Block]:
    rows = [("life expectancy", "life_expectancy", times)]
    if not read.is_over_cycle:
        rows += [
            ("variance of lifespan", "lifespan.variance", f"{times} squared"),
            ("longevity", "longevity", f"{times} until 1% are left"),
            ("chance of maturing", "maturity.chance", ""),
            ("age at maturity", "maturity.age", times),
            ("variance of offspring", "lifetime_offspring.variance", "over a life"),
        ]
        if is_discrete(read.model):
            remark = "Keyfitz; below 1, mortality rises with age"
            rows.append(("entropy", "entropy.keyfitz_discrete", remark))
    yield from read.facts("A newborn's life", *rows)


def _short_run(read: _Reader, times: str) -> Iterator[Block]:
    rows = [("damping ratio", "damping_ratio", "the larger, the sooner the structure settles")]
    transients = [
        ("time to converge", "time_to_converge", f"{times} for waves to fall to 1%"),
        ("reactivity", "reactivity.upper", "the most that one step can add, as a factor"),
        ("amplification", "amplification.bound", "the greatest factor at any time"),
        ("attenuation", "attenuation.bound", "the least factor at any time"),
        ("inertia, upper", "inertia.upper", "the greatest lasting factor"),
        ("inertia, lower", "inertia.lower", "the least lasting factor"),
        ("momentum", "momentum", "final size over present, if births moved to replacement"),
    ]
    if not read.is_over_cycle:
        rows += [(label, f"transients.{key}", remark) for label, key, remark in transients]
    yield from read.facts("The short run, relative to steady growth", *rows)


def _stages(read: _Reader) -> Iterator[Block]:
    columns = {
        "stable share": read.get("stable_distribution"),
        "reproductive value": read.get("reproductive_value"),
        f"life left ({units(read.model)})": read.get("remaining_life"),
    }
    read.note_if_missing("stable_distribution", "stable distribution")
    read.note_if_missing("reproductive_value", "reproductive value")
    shown = {
        title: by_stage
        for title, by_stage in columns.items()
        if by_stage and any(value is not None for value in by_stage.values())
    }
    if shown:
        yield Heading("Stages")
        yield _by_stage(own_stages(read.model), shown)
    if shown and read.result.by_level:
        shares = read.result.by_level.stable_distribution
        yield Heading("Stages by level")
        yield _by_stage(read.model.stages, shown | ({"stable share": shares} if shares else {}))


def _by_stage(names: Iterable[str], columns: dict[str, Any]) -> Grid:
    rows = [[name, *(own.get(name) for own in columns.values())] for name in names]
    return Grid([["stage", *columns], *rows])


def _growth_name(read: _Reader) -> str:
    return "lambda" if is_discrete(read.model) else "r"


def _parameters(read: _Reader) -> Iterator[Block]:
    effects = read.get("parameters") or {}
    rows = []
    for name, effect in effects.items():
        columns = [
            effect.get(key) for key in ("value", "sensitivity", "elasticity", "R0_elasticity")
        ]
        if np.ndim(effect.value):
            for i in range(min(len(effect.value), _MOST_ELEMENTS)):
                rows.append([f"{name}[{i}]", *(None if own is None else own[i] for own in columns)])
        else:
            rows.append([name, *columns])
        read.note_if_missing(f"parameters.{name}.sensitivity", f"sensitivity to {name}")
    if any(sensitivity is not None for _, _, sensitivity, _, _ in rows):
        yield Heading(
            f"Parameters (elasticity: the % change in {_growth_name(read)} for a 1% rise)"
        )
        yield Grid([["parameter", "value", "sensitivity", "elasticity", "elasticity of R0"], *rows])


def _transitions(read: _Reader) -> Iterator[Block]:
    if has_traits(read.model):  # the entries of a kernel's matrix depend on its mesh
        return
    elasticity = read.get("elasticity")
    labels = read.get("classes")
    if elasticity is None or not labels or len(labels) > _MOST_CLASSES:
        return
    # Rounded, so that entries which are equal in theory keep their order.
    ranked = np.argsort(-elasticity.round(12), axis=None, kind="stable")[:_MOST_TRANSITIONS]
    matrices = [read.get("matrix"), read.get("sensitivity"), elasticity]
    rows = [
        [labels[origin], labels[target], *(matrix[target, origin] for matrix in matrices)]
        for target, origin in zip(*np.unravel_index(ranked, elasticity.shape), strict=True)
        if elasticity[target, origin]
    ]
    yield Heading(f"The transitions that matter most to {_growth_name(read)}")
    yield Grid([["from", "to", "entry", "sensitivity", "elasticity"], *rows])


def _life_table(read: _Reader) -> Iterator[Block]:
    table = read.get("life_table")
    if not table:
        return
    births_to_come = np.cumsum(table.share_of_R0[::-1])[::-1]
    matters = (table.survivorship >= _NEGLIGIBLE_SHARE) | (births_to_come > _NEGLIGIBLE_SHARE)
    count = int(matters.sum())
    columns = {
        "age x": table.age,
        "survivorship lx": table.survivorship,
        "fertility fx": table.fertility,
        "share of R0": table.share_of_R0,
    }
    euler = read.get("euler_lotka")
    if euler:
        columns["lx fx / lambda^x"] = np.append(euler.terms, np.zeros(count))
    note = " (the first census interval is age 1)" if read.model.step == 1 else ""
    yield Heading(f"Life table{note}")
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
        rows = [[key, own.mean, *own.interval] for key, own in intervals.items()]
        yield Heading("Over the uncertain parameters")
        yield Grid([["quantity", "mean", "2.5%", "97.5%"], *rows])
