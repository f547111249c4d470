"""The options that commands share, and the parsing of their values."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import click

from instar.errors import InputError, brief, listing


def option(
    flag: str, metavar: str | None, text: str, kind: Any = str, **settings: Any
) -> click.Option:
    """An option, or without a `metavar` a switch."""
    if metavar is None:
        return click.Option(flag.split(), is_flag=True, help=text, **settings)
    parse = settings.pop("parse", None)
    may_repeat = settings.pop("multiple", False)

    def read(_: click.Context, own: click.Parameter, given: tuple[Any, ...]) -> Any:
        if may_repeat:
            return parse(given, own.name) if parse else given
        values = [parse(value, own.name) if parse else value for value in given]
        if any(value != values[0] for value in values[1:]):
            _warn_of_repeat(own, given)
        return values[-1] if values else None

    # Click would drop the earlier values in silence, unless the option is `multiple`.
    return click.Option(
        flag.split(),
        metavar=metavar,
        type=kind,
        help=text,
        multiple=True,
        callback=read,
        **settings,
    )


def _warn_of_repeat(own: click.Parameter, given: tuple[Any, ...]) -> None:
    """It is not refused, since scripts override an option by giving it again."""
    values = listing([brief(value) for value in given])
    flag = "/".join(own.opts)
    click.echo(f"warning: {flag} takes one value, so only the last of {values} is used.", err=True)


def number_or_list(text: str, flag: str) -> Any:
    try:
        if "," in text or "[" in text:
            return [float(item) for item in text.strip("[] ").split(",")]
        return float(text)
    except ValueError:
        remedy = "Write it as 0.5, or a list as [1,2]."
        raise InputError(flag, f"{brief(text)} is not a number", remedy) from None


def assignments(
    items: list[str], flag: str, read: Callable[[str, str], Any] = number_or_list
) -> dict[str, Any]:
    found = {}
    for item in items:
        name, equals, text = item.rpartition("=")
        if not equals:
            raise InputError(flag, f"cannot read {brief(item)}", f"Write --{flag} name=value.")
        found[name.strip()] = read(text, flag)
    return found


def amounts(text: str, flag: str) -> Any:
    """Numbers by stage, as "1,2,3" or "a=1,b=2"."""
    return assignments(text.split(","), flag) if "=" in text else number_or_list(f"[{text}]", flag)


def start(text: str, flag: str) -> Any:
    is_state = text in ("equilibrium", "stable") or text.lower().endswith(".json")
    return text if is_state else amounts(text, flag)


def number_or_amounts(text: str, flag: str) -> Any:
    return amounts(text, flag) if "=" in text else number_or_list(text, flag)


def number_or_date(text: str, flag: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def laws_or_file(items: list[str], flag: str) -> Any:
    if len(items) == 1 and "=" not in items[0]:
        return items[0]
    return {name.strip(): law for name, _, law in (item.partition("=") for item in items)}


def words(items: list[str], flag: str) -> dict[str, str]:
    """From "name=text", where the text may hold any sign."""
    for item in (item for item in items if "=" not in item):
        raise InputError(flag, f"cannot read {brief(item)}", "Write name=value.")
    return {name.strip(): text.strip() for name, _, text in (item.partition("=") for item in items)}


def settings(items: list[str], flag: str) -> dict[str, Any]:
    """Values are read as JSON where they can be, and are otherwise text."""
    import json

    found: dict[str, Any] = dict(words(items, flag))
    for name, text in found.items():
        with contextlib.suppress(ValueError):
            found[name] = json.loads(text)
    return found


def scenarios(items: list[str], flag: str) -> dict[str, Any]:
    return {item: assignments(item.split(","), flag) for item in items}


def rows_of_numbers(text: str, flag: str) -> list[Any]:
    return [number_or_list(f"[{row.strip('[] ')}]", flag) for row in text.split(";")]


def stage_or_amounts(text: str, flag: str) -> Any:
    return amounts(text, flag) if "=" in text else text


AT = option("--at", "T", "Hold rates that vary at their values for this time.", float)
MERGE = option("--merge", "[NAME=]A,B", "Merge these stages. May be repeated.", multiple=True)
RTOL = option("--rtol", "E", "The relative accuracy wanted.", float)
MESH = option(
    "--mesh",
    "N",
    "A fixed mesh of N midpoints for a kernel, or a=50,b=80.",
    parse=number_or_amounts,
)
THREADS = option("--threads", "N", "How many threads to use.", int)
SCHEDULER = option("--scheduler", "ADDRESS", "Run on this Dask scheduler.")
SEED = option("--seed", "S", "Fixes the random numbers.", int)
AVERAGE_YEAR = option(
    "--average-year", None, "Hold the inputs still, and the residents at equilibrium."
)
UNTIL = option("--until", "T", "The end of the run, in time units.", float, required=True)
EVERY = option("--every", "DT", "The spacing of the output.", float)
CHANCE = [
    option("--individuals/--no-individuals", None, "Count whole individuals.", default=None),
    option("--replicates", "N", "The number of random runs.", int),
    SEED,
    option("--step", "DT", "The length of a leap, with --method leap.", float),
    THREADS,
    SCHEDULER,
]
UNCERTAINTY = [
    option(
        "--uncertainty",
        "NAME=LAW|FILE",
        "A parameter's distribution (may be repeated), or a table of draws.",
        multiple=True,
        parse=laws_or_file,
    ),
    option("--draws", "N", "How many draws of uncertain parameters to use.", int),
]
READING = [
    option(
        "--set",
        "NAME=VALUE",
        "Replace a parameter. May be repeated.",
        multiple=True,
        parse=assignments,
    ),
    option(
        "--initial", "COUNTS", "10,0,5 or adult=5; or equilibrium, stable or run.json.", parse=start
    ),
    option("--census", "pre|post|flow", "For a life table of birth rates: when it is counted."),
    option(
        "--where",
        "TEST",
        "Which life table, as Year=2020, or which matrices of a database. May be repeated.",
        multiple=True,
    ),
    option("--daughters", "SHARE", "For a life table: the share of births that are female.", float),
    option(
        "--reproduction",
        "RULE|FILE",
        "For a matrix: which entries are births. first-row, first-row-off-diagonal, "
        "above-diagonal, last-column, or a file. For a life table: a file of birth rates.",
    ),
    option("--clones", "FILE", "For a matrix: a file of clonal births."),
    option("--transpose", None, "For a matrix: the rows are the stage of origin."),
    option("--sheet", "NAME", "The sheet of a workbook."),
    option("--decimal", "point|comma", "A table's decimal mark, if in doubt."),
    option("--encoding", "NAME", "A file's encoding, if guessed wrongly."),
    option("--row", "N", "One matrix of a database, counting from 1.", int),
    option("--time-unit", "NAME", "The name of the unit of time."),
]
OUTPUT = [
    option("--json as_json", None, "Print the whole result as JSON."),
    option("--output -o", "FILE", "Save to a file; its ending gives the format."),
    option("--plot", "KIND", "Which figure to save as png, svg or pdf."),
]
