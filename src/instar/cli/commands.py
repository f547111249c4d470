"""The commands. Each passes its flags to the Python function of the same name."""

from typing import Annotated, Any

import typer

import instar
from instar.cli.options import amounts
from instar.errors import InputError

_MODEL_HELP = "A model file, a matrix, a life table, or an example's name."
Files = Annotated[
    list[str],
    typer.Argument(
        help=f"{_MODEL_HELP} Several files are U, F and C.", metavar="MODEL", show_default=False
    ),
]
At = Annotated[float | None, typer.Option(help="Hold rates that vary at this time.", metavar="T")]
Merge = Annotated[
    list[str] | None,
    typer.Option(help="Merge these stages. May be repeated.", metavar="[NAME=]A,B"),
]
Output = Annotated[
    str | None, typer.Option("--output", "-o", help="The file to write.", metavar="FILE")
]


def check(model: Files, **reading: Any) -> Any:
    """Show the model as understood, its equations, and anything that looks wrong."""
    return instar.check(instar.load(*model, **reading))


def analyze(
    model: Files,
    at: At = None,
    newborn: Annotated[
        str | None,
        typer.Option(help="Where life starts: a stage, or a=0.5,b=0.5.", metavar="STAGE"),
    ] = None,
    target: Annotated[
        float | None, typer.Option(help="A lambda to reach with --vary.", metavar="LAMBDA")
    ] = None,
    vary: Annotated[
        str | None,
        typer.Option(help="A parameter, 'from->to', survival or reproduction.", metavar="NAME"),
    ] = None,
    merge: Merge = None,
    where: Annotated[
        list[str] | None,
        typer.Option(help="For a database: a condition such as Class=Aves.", metavar="TEST"),
    ] = None,
    threads: Annotated[
        int | None, typer.Option(help="For a database: how many threads.", metavar="N")
    ] = None,
    **reading: Any,
) -> Any:
    """Growth, lifespans, stable structure and sensitivities, of one model or a whole database."""
    from instar.io.load import is_database

    options: dict[str, Any] = {"at": at, "target": target, "vary": vary, "merge": merge}
    options["newborn"] = amounts(newborn, "newborn") if newborn and "=" in newborn else newborn
    if is_database(model[0]) and reading["row"] is None:
        from instar.analysis.batch import DatabaseAnalysis

        for name, value in (options | reading | {"a second file": model[1:]}).items():
            if value:
                raise InputError(
                    name, "it does not apply to a whole database", "Choose a matrix with --row."
                )
        return DatabaseAnalysis(model[0], where or (), threads)
    if where:
        raise InputError("where", "it applies only to a whole database", "Leave it out.")
    return instar.analyze(instar.load(*model, **reading), **options)


def simulate(
    model: Files,
    until: Annotated[float, typer.Option(help="The end of the run, in time units.", metavar="T")],
    every: Annotated[
        float | None, typer.Option(help="The spacing of the output.", metavar="DT")
    ] = None,
    rtol: Annotated[
        float | None, typer.Option(help="The relative accuracy wanted.", metavar="E")
    ] = None,
    **reading: Any,
) -> Any:
    """Run a model through time, and describe any cycles."""
    return instar.simulate(instar.load(*model, **reading), until, every=every, rtol=rtol)


def compare(
    models: Annotated[
        list[str], typer.Argument(help="Two or more models; the first is the reference.")
    ],
    design: Annotated[
        str, typer.Option(help="Split differences, or the variance.", metavar="fixed|random")
    ] = "fixed",
    method: Annotated[
        str, typer.Option(help="Approximate, or recompute.", metavar="classical|exact")
    ] = "classical",
    by: Annotated[
        str | None, typer.Option(help="What to attribute to.", metavar="entries|parameters")
    ] = None,
    order: Annotated[
        int | None, typer.Option(help="The largest interaction, if exact.", metavar="N")
    ] = None,
    at: At = None,
    **reading: Any,
) -> Any:
    """Which differences between models explain their growth: a life table response experiment."""
    return instar.compare(
        *models, design=design, method=method, by=by, order=order, at=at, **reading
    )


def convert(
    model: Files,
    output: Output = None,
    to: Annotated[
        str | None,
        typer.Option(help="toml, json, table, matrix, life-table, matlab or r.", metavar="FORM"),
    ] = None,
    merge: Merge = None,
    at: At = None,
    **reading: Any,
) -> Any:
    """Turn a table into a model file, or a model into a table or a Matlab or R matrix."""
    return instar.convert(instar.load(*model, **reading), output, to=to, merge=merge, at=at)


def examples(
    name: Annotated[str | None, typer.Argument(help="The example to copy out.")] = None,
    output: Output = None,
) -> Any:
    """List the bundled examples, or copy one out to edit."""
    result = instar.examples(name, output)
    if name is None and output:
        result.save(output)
    return result


COMMANDS = (check, analyze, simulate, compare, convert, examples)
