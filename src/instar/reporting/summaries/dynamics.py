"""What to say about equilibria, bifurcations, invasions and evolution."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from instar.backends import is_discrete
from instar.errors import listing
from instar.lifecycle.groups.families import families_of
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

_STABILITY = {
    True: "is stable",
    False: "is unstable",
    None: "is neither clearly stable nor unstable",
}
_INVASION = {True: "can invade", False: "cannot invade", None: "is on the edge of invading"}
_MOST_ROWS = 40
_MOST_STAGES = 6
"""Side by side, in a table."""


def _values(result: Any, values: Mapping[str, float]) -> Facts:
    ordered = stages_first(result.context.model, values)
    rows = [(name, figure(value, 7), "") for name, value in ordered.items()]
    rest = [(f"({len(rows) - _MOST_ROWS:,} more)", "", "")] if len(rows) > _MOST_ROWS else []
    return Facts(rows[:_MOST_ROWS] + rest)


def _listed(result: Any, names: Iterable[str]) -> str:
    return listing(families_of(result.context.model).shortened(names))


def equilibrium(result: Any) -> Iterator[Block]:
    model = result.context.model
    present = result.context.details().present
    total = sum(result.values[name] or 0 for name in model.stages)
    if not present:
        subject = "The only equilibrium found is extinction. It"
    elif total:
        subject = f"The equilibrium, with {figure(total)} individuals in all,"
    else:
        subject = "The equilibrium"
    repeats = any(notice.code == "repeats" for notice in result.warnings)
    if repeats:
        subject = subject.replace("equilibrium", "repeating state")
    if result.context.details().is_by_run:
        verdict = f"{subject} was found by a run."
    elif result.kind == "continuum":
        verdict = f"{subject} is one of a continuum."
    else:
        verdict = f"{subject} {_STABILITY[result.stable]}."
    if result.kind == "sliding":
        verdict += " It lies on a threshold in the rates."
    if result.period:
        period = f"{figure(result.period, 4)} {units(model)}"
        verdict += f" Disturbances oscillate with a period of {period}."
    yield Paragraph(named(model, verdict + _where_the_start_leads(result)))
    yield _values(result, result.values)

    if result.leading_root:
        real, imaginary = result.leading_root
        root = f"{figure(real, 6)} ± {figure(imaginary, 6)}i" if imaginary else figure(real, 6)
        if repeats or is_discrete(model):
            yield Facts([("leading multiplier", root, "per period" if repeats else "")])
        else:
            yield Facts([("leading root", root, f"per {unit(model)}")])
    if result.others:
        yield Heading("All equilibria found")
        rows = result.context.tables()["Equilibria"]
        is_plain = all(row[-2] == "isolated" for row in rows[1:])
        columns = stages_first(model, {name: k for k, name in enumerate(result.values, 2)})
        shown = [0, 1, *list(columns.values())[:_MOST_STAGES]]
        yield Grid([[*(row[k] for k in shown), *row[-2 + is_plain :]] for row in rows])
    if present:
        yield from _elasticities(result, families_of(model).shortened(present)[:_MOST_STAGES])


def _where_the_start_leads(result: Any) -> str:
    if result.reached:
        return " The model's start leads here."
    for number, other in enumerate(result.others or (), 2):
        if other.reached:
            return f" The model's start leads to equilibrium {number}."
    if result.reached is None:
        return " It is not known whether the model's start leads here."
    return " The model's start does not lead here."


def _elasticities(result: Any, names: list[str]) -> Iterator[Block]:
    rows = []
    for parameter, effect in (result.parameters or {}).items():
        if effect:
            values = [effect.elasticity[name] for name in names]
            # They come from differences, so the digits beyond are noise.
            rows.append([parameter, *(None if x is None else round(x, 6) for x in values)])
    if rows:
        yield Heading("Elasticities of the equilibrium")
        yield Grid([["parameter", *names], *rows])


def invasion(result: Any) -> Iterator[Block]:
    invader = ", ".join(result.context.details().invader)
    if result.r is None:
        yield Paragraph(f"The growth of {invader} is withheld: {result.context.reasons['r']}.")
        return
    yield Paragraph(f"When rare, {invader} {_INVASION[result.invades]}.")
    remark = "offspring, or new cases, from one"
    if result.R0 is None:
        remark = result.context.reasons.get("R0", remark)
    yield Facts(
        [
            ("lambda", figure(result.lambda_), ""),
            (
                "r",
                figure(result.r),
                f"per {unit(result.context.model)}, with an error of {result.error.r:.1g}",
            ),
            ("R0", figure(result.R0), remark),
        ]
    )
    is_mean = any(notice.code == "long_run" for notice in result.warnings)
    if result.resident:
        yield Heading("The residents' means" if is_mean else "The residents' equilibrium")
        yield _values(result, result.resident)


def bifurcation(result: Any) -> Iterator[Block]:
    ranges = result.context.options["vary"]
    low, high = ranges[result.parameter]
    count = "is 1 point" if len(result.points) == 1 else f"are {len(result.points)} points"
    yield Paragraph(
        f"From {result.parameter} = {low:g} to {high:g} there {count} at which an equilibrium "
        "changes its character."
    )
    if result.points:
        period = f"period ({units(result.context.model)})"
        rows = [["kind", result.parameter, period, "changes stability", "present", "invader"]]
        for point, names in zip(result.points, result.context.details().present, strict=True):
            value = figure(point.value, 7)
            present = _listed(result, names) if names else "nobody"
            invader = _listed(result, point.invader) if point.invader else ""
            rows.append(
                [point.kind, value, point.period, point.changes_stability, present, invader]
            )
        yield Grid(rows)
    if result.curves:
        yield Heading("Curves")
        yield Grid(_curve_rows(result.curves, list(ranges)), _MOST_ROWS)
    if result.boundaries:
        second = list(ranges)[1]
        rows = [
            [point.second, point.kind, point.value, point.period]
            for point in result.boundaries
            if point.changes_stability
        ]
        yield Heading("Boundaries of stability")
        yield Grid([[second, "kind", result.parameter, "period"], *rows], _MOST_ROWS)


def _curve_rows(curves: list[Any], keys: list[str]) -> list[list[Any]]:
    """A row for each end of each curve."""
    rows = [["curve", "kind", "changes stability", *keys, "period", "end"]]
    for number, curve in enumerate(curves, 1):
        changes = curve.changes_stability
        verdict = "yes" if all(changes) else "in part" if any(changes) else "no"
        headings = ([str(number), curve.kind, verdict], ["", "", ""])
        for heading, k, end in zip(headings, (0, -1), curve.ends, strict=True):
            rows.append([*heading, curve.value[k], curve.second[k], curve.period[k], end])
    return rows


def evolution(result: Any) -> Iterator[Block]:
    if result.strategies:
        yield Paragraph(
            "Selection vanishes at these strategies. An evolutionarily stable one resists nearby "
            "mutants; a convergence stable one is approached."
        )
        yield Grid(result.context.tables()["Strategies"])
        return
    verdict = "No singular strategy was found in the range."
    slopes = [slope for slope in result.context.details().gradient if not math.isnan(slope)]
    if min(slopes) > 0:
        verdict += f" Selection pushes {result.traits[0]} upwards."
    elif max(slopes) < 0:
        verdict += f" Selection pushes {result.traits[0]} downwards."
    yield Paragraph(verdict)
