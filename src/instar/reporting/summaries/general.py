"""Picking the summary for a result, and the summaries that are too short for a file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from instar.backends import is_discrete
from instar.errors import InstarError
from instar.lifecycle.groups.expansion import as_given
from instar.reporting.document import (
    Block,
    Code,
    Facts,
    Grid,
    Heading,
    Paragraph,
    counted,
    cut_short,
    figure,
)
from instar.reporting.summaries import dynamics, estimation, runs, sweeps
from instar.reporting.summaries.growth import describe_analysis

if TYPE_CHECKING:
    from instar.analysis.comparison.result import Comparison
    from instar.analysis.conversion.check import Check
    from instar.analysis.conversion.examples import Examples
    from instar.analysis.conversion.result import Conversion
    from instar.analysis.growth.database import DatabaseAnalysis
    from instar.analysis.result import Result

_MOST_LINES = 200
_FEW = 12
"""The rows of a long list that are enough to show."""


def describe(result: Result) -> Iterator[Block]:
    # By name, so that describing one result does not import the code for all the others.
    kinds = (kind.__name__ for kind in type(result).__mro__)
    return next(_SUMMARIES[kind] for kind in kinds if kind in _SUMMARIES)(result)


def _clipped(lines: list[str]) -> Code:
    rest = [f"({len(lines) - _MOST_LINES:,} more lines)"] if len(lines) > _MOST_LINES else []
    return Code("\n".join([*map(cut_short, lines[:_MOST_LINES]), *rest]))


def _check(result: Check) -> Iterator[Block]:
    from instar.io.model_file import to_toml

    model = as_given(result.context.model)
    remarks = f", with {counted(len(result.warnings), 'warning')}" if result.warnings else ""
    stages = counted(len(model.stages), "stage")
    if (count := len(result.context.model.stages)) > len(model.stages):
        stages += f" ({count:,} with their levels)"
    yield Paragraph(
        f"{model.name or 'The model'} is valid{remarks}: {stages} in {model.time} time."
    )
    yield Heading("The model as understood")
    try:
        yield _clipped(to_toml(model).splitlines())
    except InstarError:  # it calls Python functions
        yield _clipped([f"{key} = {value}" for key, value in model.to_dict().items()])
    if result.equations:
        note = " (a prime marks the next census)" if is_discrete(model) else ""
        yield Heading(f"Equations{note}")
        yield _clipped(result.equations)
    if result.latex:
        yield Heading("The same in LaTeX")
        yield _clipped(result.latex)


def _comparison(result: Comparison) -> Iterator[Block]:
    for effect in result.effects or ():
        if result.design == "random":
            verdict = f"The variance of lambda is {figure(effect.observed)}."
        else:
            verdict = f"The difference in lambda, {effect.name}, is {figure(effect.observed)}."
        if effect.contributions:
            top = effect.contributions[0]
            verdict += (
                f" The largest contribution, {figure(top.contribution)}, is from "
                f"{' & '.join(top.terms)}."
            )
        yield Paragraph(verdict)
        rows: list[list[Any]] = [[result.by, f"contribution ({result.method})"]]
        rows += [[" & ".join(own.terms), own.contribution] for own in effect.contributions[:_FEW]]
        if rest := effect.contributions[_FEW:]:
            rows.append([f"{len(rest):,} smaller terms", sum(own.contribution for own in rest)])
        yield Grid([*rows, ["unexplained", effect.residual]])
    if result.effects is None:
        yield Paragraph(f"There are no contributions: {result.undefined['effects']}.")
    yield Grid([["model", "lambda"], *map(list, (result.lambda_ or {}).items())])


def _database(result: DatabaseAnalysis) -> Iterator[Block]:
    table = result.to_pandas()
    growth = table["lambda"].dropna()
    verdict = f"{len(growth):,} of {len(table):,} matrices have a growth rate."
    if len(growth):
        verdict += (
            f" The median lambda is {figure(float(growth.median()))}, and "
            f"{(growth > 1).mean():.0%} grow."
        )
    yield Paragraph(verdict)
    if flags := Counter(flag for row in table["flags"] for flag in row.split()):
        yield Heading("Flags")
        yield Facts(
            [(flag.replace("_", " "), f"{count:,}", "") for flag, count in flags.most_common()]
        )
    columns = [
        key for key in ("row", "SpeciesAccepted", "stages", "lambda", "R0", "flags") if key in table
    ]
    yield Heading("Matrices (-o FILE.csv saves them all, with the reasons for any gaps)")
    yield Grid([columns, *table[columns].to_numpy().tolist()], most=_FEW)


def _examples(result: Examples) -> Iterator[Block]:
    if result.copied_to:
        yield Paragraph(f"Copied to {result.copied_to}.")
        return
    yield Paragraph(
        "Use a name wherever a model is wanted, or copy one out with: instar examples NAME"
    )
    yield Facts([(example.name, "", example.shows) for example in result.examples or ()])


def _report(result: Any) -> Iterator[Block]:
    yield from map(Paragraph, result.findings)
    yield from (
        Paragraph(f"{title} is left out. {reason}") for title, reason in result.skipped.items()
    )
    yield Paragraph("-o page.html writes the whole report, with its figures.")


def _conversion(result: Conversion) -> Iterator[Block]:
    yield Code(result.text)


_SUMMARIES: dict[str, Callable[[Any], Iterator[Block]]] = {
    "Analysis": describe_analysis,
    "Bifurcation": dynamics.bifurcation,
    "Equilibrium": dynamics.equilibrium,
    "Evolution": dynamics.evolution,
    "Invasion": dynamics.invasion,
    "Build": estimation.build,
    "Fit": estimation.fit,
    "Fertility": estimation.fertility,
    "Report": _report,
    "Sweep": sweeps.sweep,
    "Check": _check,
    "Comparison": _comparison,
    "Conversion": _conversion,
    "DatabaseAnalysis": _database,
    "Examples": _examples,
    "Simulation": runs.simulation,
    "Viability": runs.viability,
}
