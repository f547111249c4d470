"""The commands. Each passes its flags to the Python function of the same name."""

from __future__ import annotations

import os
from typing import Any

import click

import instar
from instar.cli.app import MODEL, MODELS, app, command, loaded
from instar.cli.options import (
    AT,
    AVERAGE_YEAR,
    CHANCE,
    EVERY,
    MERGE,
    MESH,
    READING,
    RTOL,
    SCHEDULER,
    SEED,
    THREADS,
    UNCERTAINTY,
    UNTIL,
    amounts,
    number_or_date,
    option,
    rows_of_numbers,
    scenarios,
    settings,
    stage_or_amounts,
    words,
)
from instar.errors import InputError

__all__ = ["app"]


@command(
    MODEL,
    option("--until", "T", "The length of the run.", float),
    AT,
    SEED,
    endings=(".html", ".htm"),
)
def report(model: tuple[str, ...], **options: Any) -> Any:
    """One page of findings and figures: -o page.html."""
    return instar.report(loaded(model, options), **options)


@command(
    MODEL,
    option("--vary", "NAME=VALUES", "low:high:count or a,b,c. May be repeated.", multiple=True),
    option(
        "--analysis",
        "COMMAND",
        "analyze (default), equilibrium, simulate, viability, bifurcate or evolve.",
    ),
    option(
        "--option passed",
        "NAME=VALUE",
        "For that command, as in until=100. May be repeated.",
        multiple=True,
        parse=settings,
    ),
    option("--measure", "KEY,KEY", "The results to keep, as in lambda,generation_time.cohort."),
    option("--design", "grid|lhs|sobol", "A grid, a Latin hypercube, or Sobol indices."),
    option("--samples", "N", "For lhs and sobol (default 256).", int),
    option("--scenarios", "FILE", "In place of --vary: a column for each parameter."),
    option(
        "--checkpoint",
        "FILE",
        "Keeps finished points. By default it is beside the output until the end.",
    ),
    SEED,
    THREADS,
    SCHEDULER,
)
def sweep(model: tuple[str, ...], passed: Any = None, **options: Any) -> Any:
    """Repeat an analysis over values of the parameters."""
    context = click.get_current_context()
    if context.params["output"] and "checkpoint" not in options:
        options["checkpoint"] = context.meta["scratch"] = f"{context.params['output']}.partial"
    try:
        return instar.sweep(loaded(model, options), options=passed, **options)
    except InputError as error:
        if (
            "scratch" in context.meta
            and error.place == "sweep"
            and os.path.exists(context.meta["scratch"])
        ):
            os.remove(context.meta["scratch"])  # every point failed, so it holds no work
        raise


@command(MODEL)
def check(model: tuple[str, ...], **options: Any) -> Any:
    """Show the model as understood, and its equations."""
    return instar.check(loaded(model, options), **options)


@command(
    MODEL,
    AT,
    option("--cycle", "T", "Growth over this period of a rate that repeats.", float),
    RTOL,
    MESH,
    option(
        "--newborn", "STAGE", "Where life starts: a stage, or a=0.5,b=0.5.", parse=stage_or_amounts
    ),
    option(
        "--invader",
        "A,B",
        "These are rare, and the rest at their equilibrium or on their own course.",
    ),
    AVERAGE_YEAR,
    option("--target", "LAMBDA", "A lambda to reach by changing --vary.", float),
    option("--vary", "NAME", "A parameter, 'from->to', survival or reproduction."),
    MERGE,
    *UNCERTAINTY,
    SEED,
    THREADS,
    SCHEDULER,
)
def analyze(
    model: tuple[str, ...], where: tuple[str, ...] = (), threads: int | None = None, **options: Any
) -> Any:
    """Growth, lifespans, structure and sensitivities."""
    from instar.io.load import is_database

    if "row" not in options and "sheet" not in options and is_database(model[0]):
        from instar.analysis.growth.database import DatabaseAnalysis

        scheduler = options.pop("scheduler", None)
        for name in (*options, *model[1:]):
            raise InputError(
                name, "it does not apply to a whole database", "Choose a matrix with --row."
            )
        return DatabaseAnalysis(model[0], where, threads, scheduler)
    if where:
        options["where"] = where
    result = instar.analyze(loaded(model, options), **options)
    if threads is not None:
        result._note_unused({"threads": "it is for a whole database"})
    return result


@command(
    MODEL,
    UNTIL,
    EVERY,
    RTOL,
    MESH,
    option(
        "--method",
        "NAME",
        "In continuous time: delay, ebt, grid or leslie; for individuals, exact or leap.",
    ),
    *CHANCE,
)
def simulate(model: tuple[str, ...], **options: Any) -> Any:
    """Run a model through time, and describe any cycles."""
    return instar.simulate(loaded(model, options), **options)


@command(
    MODELS,
    UNTIL,
    option("--threshold", "N", "Extinct means at or below this total (default 0).", float),
    option("--extinct-when", "CONDITION", "Or it means this, as in 'female == 0 or male == 0'."),
    option("--stages", "A,B", "The stages that count towards the total."),
    *CHANCE,
    EVERY,
    option("--method", "exact|leap", "For individuals in continuous time."),
    option(
        "--scenario",
        "A=1,B=2",
        "Another scenario of the first model. May be repeated.",
        multiple=True,
        parse=scenarios,
    ),
    option(
        "--environments", "ORDER", "For several matrices: resample (default), cycle or scenarios."
    ),
    option("--weights", "W,W", "The chances of the matrices.", parse=amounts),
    option(
        "--transitions",
        "A,B;C,D",
        "A Markov chain among them; columns are the origin.",
        parse=rows_of_numbers,
    ),
    *UNCERTAINTY,
)
def viability(models: tuple[str, ...], **options: Any) -> Any:
    """The risk of extinction, and growth in a varying environment."""
    return instar.viability(*models, **options)


@command(MODEL, AT, RTOL, MESH)
def equilibrium(model: tuple[str, ...], **options: Any) -> Any:
    """Equilibria and their stability."""
    return instar.equilibrium(loaded(model, options), **options)


@command(
    MODEL,
    option(
        "--vary",
        "NAME=LOW:HIGH",
        "The parameter. A second gives boundaries.",
        multiple=True,
        required=True,
    ),
    option("--points", "N", "The least number of points across the range.", int),
    option("--attractors", "WORK", "Work for attractors, times the usual. 0 skips them.", float),
    AT,
    MESH,
)
def bifurcate(model: tuple[str, ...], **options: Any) -> Any:
    """Where invasions, folds and cycles begin."""
    return instar.bifurcate(loaded(model, options), **options)


@command(
    MODEL,
    option(
        "--trait",
        "NAME=LOW:HIGH",
        "A parameter that evolves. May be repeated.",
        multiple=True,
        required=True,
    ),
    option("--stages", "A,B", "The life cycle that evolves, if the trait acts on several."),
    AVERAGE_YEAR,
    SEED,
    AT,
    MESH,
)
def evolve(model: tuple[str, ...], **options: Any) -> Any:
    """Which life history wins."""
    return instar.evolve(loaded(model, options), **options)


_TABLE = [item for item in READING if item.name in ("sheet", "decimal", "encoding")]
_SERIES_OPTIONS = ("estimate", "errors", "observe", "bounds", "start", "starts", "rtol")
_FERTILITY_OPTIONS = ("knots", "smoothing")


@command(
    click.Argument(["data"]),
    option(
        "--column columns",
        "ROLE=HEADING",
        "What a column holds. May be repeated.",
        multiple=True,
        parse=words,
    ),
    option(
        "--where", "HEADING=A,B", "The rows to use. May be repeated.", multiple=True, parse=words
    ),
    option("--order", "EVENTS", "The order of events, as in survive,reproduce,grow."),
    option("--yearly", None, "For stages: a matrix for each year."),
    option("--prior", "N", "For stages: the weight of a prior, in individuals.", float),
    option("--newborn", "STAGE", "For stages: the stage of offspring."),
    option("--parents", "A,B", "For stages: those that share the recruits equally."),
    option(
        "--formula formulas",
        "RATE=FORMULA",
        "For sizes, as in 'growth=z+I(z**2)'. May be repeated.",
        multiple=True,
        parse=words,
    ),
    option(
        "--family families",
        "RATE=FAMILY",
        "For sizes, as in seeds=negative-binomial or growth=student-t. May be repeated.",
        multiple=True,
        parse=words,
    ),
    option("--select", None, "For sizes: let AIC choose the other formulas."),
    option("--bootstrap", "N", "The number of resamples of individuals.", int),
    SEED,
    SCHEDULER,
    option("--save-draws", "FILE", "A table of the resamples' parameters, for --uncertainty."),
    *_TABLE,
    reads=False,
    endings=(".toml",),
)
def build(data: str, save_draws: str | None = None, **options: Any) -> Any:
    """Make a model from a census sheet."""
    from instar.cli.output import check_destination

    check_destination(save_draws, None, [data])
    result = instar.build(data, **options)
    if save_draws:
        result.save_draws(save_draws)
    return result


@command(
    MODEL,
    click.Argument(["data"]),
    option("--estimate", "A,B", "Parameters, and initial.STAGE for a starting number."),
    option("--errors", "FAMILY", "normal (default), lognormal, poisson or negative-binomial."),
    option(
        "--observe",
        "COLUMN=EXPRESSION",
        "What a column counts. May be repeated.",
        multiple=True,
        parse=words,
    ),
    option("--bounds", "NAME=LOW:HIGH", "May be repeated.", multiple=True),
    option(
        "--start", "T", "The time or date in the data that is the model's 0.", parse=number_or_date
    ),
    option("--starts", "N", "The number of searches (default 8).", int),
    RTOL,
    option("--fertility", None, "Recover fertility by age or size from a column of births."),
    option("--knots", "N", "With --fertility: the number of ages or sizes.", int),
    option("--smoothing", "W", "With --fertility: the weight of the penalty.", float),
    *READING[:2],
    *_TABLE,
    reads=False,
    endings=(".toml",),
)
def fit(model: tuple[str, ...], data: str, fertility: bool = False, **options: Any) -> Any:
    """Estimate parameters from observed series."""
    for key in _SERIES_OPTIONS if fertility else _FERTILITY_OPTIONS:
        if key in options:
            cause = f"it does not apply {'with' if fertility else 'without'} --fertility"
            raise InputError(key, cause, "Leave it out.")
    if not fertility and "estimate" not in options:
        raise InputError("estimate", "no parameter is named", "Write --estimate a,b.")
    return (instar.fit_fertility if fertility else instar.fit)(model, data, **options)


@command(
    MODELS,
    option("--design", "fixed|random", "Split differences from the first model, or the variance."),
    option("--method", "classical|exact", "Use sensitivities, or recompute lambda."),
    option("--by", "entries|parameters", "What the contributions belong to."),
    option("--order", "N", "The largest interaction, for the exact method.", int),
    AT,
)
def compare(models: tuple[str, ...], **options: Any) -> Any:
    """Which differences between models explain their growth."""
    return instar.compare(*models, **options)


@command(
    MODEL,
    option("--to", "FORM", "toml, json, table, matrix, life-table, matlab or r."),
    option(
        "--step", "DT", "Make a model with ages or fixed delays discrete, with this step.", float
    ),
    option("--classes", "A,B", "Make a kernel a matrix, with these class limits.", parse=amounts),
    MERGE,
    AT,
    writes=True,
)
def convert(model: tuple[str, ...], **options: Any) -> Any:
    """Turn a table into a model file, or the other way round."""
    return instar.convert(loaded(model, options), **options)


@command(click.Argument(["name"], required=False), reads=False, writes=True)
def examples(output: str | None, name: str | None = None) -> Any:
    """List the bundled examples, or copy one out to edit."""
    return instar.examples(name, output)
