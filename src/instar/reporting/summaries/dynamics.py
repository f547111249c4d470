"""What to say about equilibria, bifurcations, invasions and evolution."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from instar.reporting.document import Block, Facts, Grid, Heading, Paragraph, figure, unit, units


def equilibrium(result: Any) -> Iterator[Block]:
    model, present = result._model, result._best.names
    total = sum(result.values[name] for name in model.stages)
    what = (
        "The equilibrium" + f", with {figure(total)} individuals in all," * bool(total)
        if present
        else "The only equilibrium found is extinction. It"
    )
    verdict = {
        True: "is stable",
        False: "is unstable",
        None: "is neither clearly stable nor unstable",
    }[result.stable]
    swing = (
        f" Disturbances oscillate with a period of {figure(result.period, 4)} {units(model)}."
        if result.period
        else ""
    )
    yield Paragraph(f"{model.name + '. ' if model.name else ''}{what} {verdict}.{swing}")
    yield Facts([(name, figure(value, 7), "") for name, value in result.values.items()][:40])
    if root := result.leading_root:
        label = "leading multiplier" if model.time == "discrete" else "leading root"
        yield Facts(
            [
                (
                    label,
                    figure(root[0], 6) + (f" ± {figure(root[1], 6)}i" if root[1] else ""),
                    "" if model.time == "discrete" else f"per {unit(model)}",
                )
            ]
        )
    if result.others:
        yield Heading("All equilibria found")
        yield Grid([row[:8] for row in result._tables()["Equilibria"]])
    if present and (
        rows := [
            [key, *(own.elasticity[n] for n in present[:6])]
            for key, own in (result.parameters or {}).items()
            if own
        ]
    ):
        yield Heading("Elasticities of the equilibrium")
        yield Grid(
            [
                ["parameter", *present[:6]],
                *([row[0], *(x and round(x, 6) for x in row[1:])] for row in rows),
            ]
        )


def invasion(result: Any) -> Iterator[Block]:
    verdict = {True: "can invade", False: "cannot invade", None: "is on the edge of invading"}[
        result.invades
    ]
    yield Paragraph(
        f"When rare, {', '.join(result.stable_distribution or ['the invader'])} {verdict}."
    )
    remarks = {
        "r": f"per {unit(result._model)}",
        "lambda": "",
        "R0": result._reasons.get("R0", "offspring, or new cases, from one")
        if result.R0 is None
        else "offspring, or new cases, from one",
    }
    yield Facts(
        [(key, figure(value), remarks[key]) for key, value in result._tables()["Invasion"][1:]]
    )
    yield Heading("The residents' equilibrium")
    yield Facts([(name, figure(value, 7), "") for name, value in result.resident.items()][:40])


def bifurcation(result: Any) -> Iterator[Block]:
    (low, high), count = result._bounds, len(result.points)
    yield Paragraph(
        f"From {result.parameter} = {low:g} to {high:g} there "
        f"{'is 1 point' if count == 1 else f'are {count} points'} at which an equilibrium "
        "changes its character."
    )
    if count:
        rows = [
            [
                p.kind,
                figure(p.value, 7),
                p.period,
                p.changes_stability,
                ", ".join(s.state.names) or "nobody",
                ", ".join(p.invader or ""),
            ]
            for p, s in zip(result.points, result._specials, strict=True)
        ]
        yield Grid(
            [
                [
                    "kind",
                    result.parameter,
                    f"period ({units(result._model)})",
                    "changes stability",
                    "present",
                    "invader",
                ],
                *rows,
            ]
        )
    if result._second and result.boundaries:
        yield Heading("Boundaries of stability")
        yield Grid(
            [
                [result._second[0][0], "kind", result.parameter, "period"],
                *(
                    [p.second, p.kind, p.value, p.period]
                    for p in result.boundaries
                    if p.changes_stability
                ),
            ],
            40,
        )


def evolution(result: Any) -> Iterator[Block]:
    if result.strategies:
        yield Paragraph(
            "Selection vanishes at these strategies. An evolutionarily stable one resists nearby "
            "mutants; a convergence stable one is approached."
        )
        yield Grid(result._tables()["Strategies"])
        return
    slopes = [slope for slope in result._slopes[:, 0] if slope == slope]
    way = "upwards" if min(slopes) > 0 else "downwards" if max(slopes) < 0 else ""
    yield Paragraph(
        "No singular strategy was found in the range."
        + (f" Selection pushes {result.traits[0]} {way}." if way else "")
    )
