"""What to say about each result: the verdict first, then labelled numbers with units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from instar.errors import InstarError
from instar.reporting.document import (
    Block,
    Code,
    Facts,
    Grid,
    Heading,
    Paragraph,
    figure,
    unit,
    units,
)
from instar.reporting.summaries import dynamics as dynamics_summary
from instar.reporting.summaries import estimation, sweeps
from instar.reporting.summaries.growth import describe_analysis, describe_intervals

if TYPE_CHECKING:
    from instar.analysis.comparison.result import Comparison
    from instar.analysis.conversion.check import Check
    from instar.analysis.conversion.examples import Examples
    from instar.analysis.conversion.result import Conversion
    from instar.analysis.growth.database import DatabaseAnalysis
    from instar.analysis.result import Result
    from instar.analysis.simulation.result import Simulation

_MOST_LINES = 200


def describe(result: Result) -> Iterator[Block]:
    # By name, so that describing one result does not import the code for all the others.
    kinds = (kind.__name__ for kind in type(result).__mro__)
    return next(_SUMMARIES[kind] for kind in kinds if kind in _SUMMARIES)(result)


def _clipped(lines: list[str]) -> Code:
    rest = [f"({len(lines) - _MOST_LINES:,} more lines)"] if len(lines) > _MOST_LINES else []
    return Code("\n".join(lines[:_MOST_LINES] + rest))


def _check(result: Check) -> Iterator[Block]:
    from instar.io.model_file import to_toml

    model, count = result._model, len(result.warnings)
    remarks = f", with {count} warning{'s' * (count > 1)}" if count else ""
    stages = f"{len(model.stages):,} stage{'s' * (len(model.stages) != 1)}"
    yield Paragraph(
        f"{model.name or 'The model'} is valid{remarks}: {stages} in {model.time} time."
    )
    yield Heading("The model as understood")
    try:
        yield _clipped(to_toml(model).splitlines())
    except InstarError:
        yield _clipped([f"{key} = {value}" for key, value in model.to_dict().items()])
    if result.equations:
        yield Heading("Equations" + " (a prime marks the next census)" * (model.time == "discrete"))
        yield _clipped(result.equations)
    if result.latex:
        yield Heading("The same in LaTeX")
        yield _clipped(result.latex)


def _simulation(result: Simulation) -> Iterator[Block]:
    model, cycles = result._model, result.cycles or {}
    counted = list(model.stages) or list(model.variables)
    first, last = (float(sum(result.series[name][i] for name in counted)) for i in (0, -1))
    end = figure(last) if last == last else "more than can be counted"
    subject = "population" if model.stages else "sum of the variables"
    verdict = (
        f"In {figure(float(result.time[-1]))} {units(model)} the {subject} goes from "
        f"{figure(first)} to {end}."
    )
    cycling = [cycle for name in counted if (cycle := cycles.get(name)) and cycle.period]
    if cycling:
        state = "It cycles" if cycling[-1].settled else "It has not settled, and oscillates"
        verdict += f" {state} with a period of {figure(cycling[-1].period, 4)} {units(model)}."
    yield Paragraph(f"{model.name}. {verdict}" if model.name else verdict)
    if result._seed is not None:
        yield Paragraph(
            f"These are means over {result._options['replicates']:,} random run(s); the seed "
            f"{result._seed} repeats them."
        )
    if result.error:
        worst = max(result.error["series"].items(), key=lambda item: item[1] or 0)
        yield Paragraph(
            f"Method: {result.method}. The largest numerical error is about {worst[1] or 0:.1g}, "
            f"in {worst[0]}."
        )
    yield Heading("Numbers over time (-o FILE.csv saves them all)")
    names = list(result.series)[:7]
    stride = max(-(-(len(result.time) - 1) // 10), 1)
    picked = dict.fromkeys([*range(0, len(result.time), stride), len(result.time) - 1])
    yield Grid(
        [
            [unit(model), *names],
            *([result.time[i], *(result.series[n][i] for n in names)] for i in picked),
        ]
    )
    rows = [[name, c.min, c.max, c.period, c.settled] for name, c in cycles.items() if c]
    if rows:
        start, stop = next(cycle.window for cycle in cycles.values() if cycle)
        yield Heading(f"From {unit(model)} {figure(start)} to {figure(stop)}")
        yield Grid([["series", "lowest", "highest", f"period ({units(model)})", "settled"], *rows])


def _viability(result: Any) -> Iterator[Block]:
    model, threshold, (low, high) = result._model, result._options["threshold"], result.interval
    event = f"falling to {figure(float(threshold))} or below" if threshold else "extinction"
    chance = "between {:.1%} and {:.1%}".format(*result.bounds)
    if result.extinction_probability is not None:
        chance = f"{result.extinction_probability:.1%}"
    yield Paragraph(
        f"{model.name}{'. ' * bool(model.name)}The chance of {event} within "
        f"{figure(float(result.time[-1]))} {units(model)} is "
        f"{chance} (95% interval {low:.1%} to {high:.1%}, from "
        f"{result.replicates:,} runs)."
    )
    error = result.stochastic_growth_standard_error
    facts = [
        ("median time to extinction", result.time_to_extinction.median, units(model)),
        (
            "mean time to extinction",
            result.time_to_extinction.mean,
            f"{units(model)}, among the runs that die out",
        ),
        ("expected minimum", result.expected_minimum_abundance, "individuals"),
        (
            "stochastic growth rate",
            result.stochastic_growth_rate,
            f"log, per {unit(model)} (standard error {error or 0:.1g})",
        ),
        ("small-noise approximation", result.small_noise_growth_rate, f"log, per {unit(model)}"),
        ("seed", result._seed, "repeats these runs"),
    ]
    yield Facts(
        [(label, figure(value), remark) for label, value, remark in facts if value is not None]
    )
    if len(result.scenarios) > 1:
        yield Heading("Scenarios, on the same weather")
        rows = [
            [
                s.name,
                s.extinction_probability,
                s.difference,
                *(s.difference_interval or (None, None)),
                s.expected_minimum_abundance,
            ]
            for s in result.scenarios
        ]
        yield Grid([["scenario", "risk", "difference", "2.5%", "97.5%", "expected minimum"], *rows])
    yield from describe_intervals(result.intervals)
    bands, picked = (
        result.abundance.quantiles,
        np.unique(np.linspace(0, len(result.time) - 1, 11).astype(int)),
    )
    yield Heading("Over time")
    yield Grid(
        [
            [unit(model), "risk", "median total", "2.5%", "97.5%"],
            *([result.time[i], result.risk.probability[i], *bands[[2, 0, 4], i]] for i in picked),
        ]
    )


def _comparison(result: Comparison) -> Iterator[Block]:
    for effect in result.effects or ():
        subject = (
            "The variance of lambda"
            if result.design == "random"
            else f"The difference in lambda, {effect.name},"
        )
        verdict = f"{subject} is {figure(effect.observed)}."
        if effect.contributions:
            top = effect.contributions[0]
            verdict += (
                f" The largest contribution, {figure(top.contribution)}, is from "
                f"{' & '.join(top.terms)}."
            )
        yield Paragraph(verdict)
        shown, rest = effect.contributions[:12], effect.contributions[12:]
        rows = [[" & ".join(item.terms), item.contribution] for item in shown]
        rows += [[f"{len(rest):,} smaller terms", sum(item.contribution for item in rest)]] * bool(
            rest
        )
        yield Grid(
            [
                [result.by, f"contribution ({result.method})"],
                *rows,
                ["unexplained", effect.residual],
            ]
        )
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
    yield Grid([columns, *table[columns].to_numpy().tolist()], most=12)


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
    "Bifurcation": dynamics_summary.bifurcation,
    "Equilibrium": dynamics_summary.equilibrium,
    "Evolution": dynamics_summary.evolution,
    "Invasion": dynamics_summary.invasion,
    "Build": estimation.describe_build,
    "Fit": estimation.describe_fit,
    "Fertility": estimation.describe_fertility,
    "Report": _report,
    "Sweep": sweeps.describe,
    "Check": _check,
    "Comparison": _comparison,
    "Conversion": _conversion,
    "DatabaseAnalysis": _database,
    "Examples": _examples,
    "Simulation": _simulation,
    "Viability": _viability,
}
