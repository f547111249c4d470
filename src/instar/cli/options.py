"""The options that commands share, and the way a command's result leaves."""

from __future__ import annotations

import functools
import inspect
import os
import sys
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from instar.errors import InputError, brief

if TYPE_CHECKING:
    from instar.analysis.result import Result


def option(
    kind: Any, text: str, *flags: str, metavar: str | None = None, panel: str | None = None
) -> Any:
    return Annotated[
        kind,
        typer.Option(*flags, help=text, metavar=metavar, rich_help_panel=panel, show_default=False),
    ]


def _table_option(kind: Any, text: str, *flags: str, metavar: str | None = None) -> Any:
    return option(kind, text, *flags, metavar=metavar, panel="Reading tables")


READING = {
    "set": option(
        list[str] | None,
        "Replace a parameter's value. May be repeated.",
        "--set",
        metavar="NAME=VALUE",
    ),
    "initial": option(str | None, "Starting numbers: 10,0,5 or adult=5.", metavar="COUNTS"),
    "census": _table_option(
        str | None, "When a table of birth rates is counted.", metavar="pre|post|flow"
    ),
    "reproduction": _table_option(
        str | None,
        "Which entries are births: first-row, first-row-off-diagonal, above-diagonal, "
        "last-column, or a file.",
        metavar="RULE|FILE",
    ),
    "clones": _table_option(str | None, "A file with the matrix of clonal births.", metavar="FILE"),
    "transpose": _table_option(bool, "The rows are the stage of origin.", "--transpose"),
    "sheet": _table_option(str | None, "The sheet of a workbook.", metavar="NAME"),
    "decimal": _table_option(str | None, "The decimal mark, if in doubt.", metavar="point|comma"),
    "encoding": _table_option(str | None, "The text encoding, if guessed wrongly.", metavar="NAME"),
    "row": _table_option(int | None, "One matrix of a database, counting from 1.", metavar="N"),
    "time_unit": _table_option(str | None, "The name of the unit of time.", metavar="NAME"),
}
OUTPUT = {
    "as_json": option(bool, "Print the whole result as JSON.", "--json", panel="Output"),
    "output": option(
        str | None,
        "Save as csv, json, xlsx, png, svg or pdf.",
        "--output",
        "-o",
        metavar="FILE",
        panel="Output",
    ),
    "plot": option(str | None, "Which figure to save.", metavar="KIND", panel="Output"),
}


def with_shared_options(run: Callable[..., Result]) -> Callable[..., None]:
    """Turn a function that returns a result into a command.

    It gets the options for reading a model if it takes `**reading`. If it takes `output` it does
    its own writing; otherwise the result is saved here.
    """
    own = inspect.signature(run, eval_str=True).parameters
    shared = (READING if "reading" in own else {}) | {
        k: v for k, v in OUTPUT.items() if k not in own
    }

    @functools.wraps(run)
    def command(as_json: bool, plot: str | None, **given: Any) -> None:
        destination = given["output"] if "output" in own else given.pop("output")
        if "reading" in own:
            given |= {
                "set": assignments(given["set"] or [], "set"),
                "initial": amounts(given["initial"], "initial"),
            }
        if "output" not in own:
            _check_destination(destination, plot, given)
        result = run(**given)
        if destination and "output" not in own:
            os.environ["MPLBACKEND"] = "agg"
            result.save(destination, plot)
        _emit(result, as_json, destination)

    parameters = [item for item in own.values() if item.kind is not item.VAR_KEYWORD]
    parameters += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=kind,
                          default=False if kind.__origin__ is bool else None)
        for name, kind in shared.items()
    ]  # fmt: skip
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {item.name: item.annotation for item in parameters}
    return command


def _check_destination(destination: str | None, plot: str | None, given: dict[str, Any]) -> None:
    """Before the work, not after it."""
    from instar.analysis.result import FIGURE_ENDINGS, RESULT_ENDINGS, check_ending

    ending = destination and check_ending(destination, RESULT_ENDINGS)
    if plot and ending not in FIGURE_ENDINGS:
        raise InputError("plot", "a figure needs a file", "Add -o FILE.png, .svg or .pdf.")
    values = (
        item for value in given.values() for item in (value if isinstance(value, list) else [value])
    )
    if destination and os.path.exists(destination):
        for source in (item for item in values if isinstance(item, str) and os.path.exists(item)):
            if os.path.samefile(source, destination):
                raise InputError(
                    destination, "the result would overwrite the input", "Choose another name."
                )


def _emit(result: Result, as_json: bool, destination: str | None) -> None:
    from instar.report.text import WIDTH, printable, to_text

    if as_json:
        print(result.to_json())
    elif destination:
        print(f"Wrote {destination}.", file=sys.stderr)
    else:
        print(getattr(result, "text", None) or to_text(result, with_warnings=False) + "\n", end="")
    sys.stdout.flush()
    for notice in result.warnings:
        message = f"warning: {notice.message}"
        if sys.stderr.isatty():
            message = textwrap.fill(message, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        print(printable(message), file=sys.stderr)


def _value(text: str, flag: str) -> Any:
    try:
        return (
            [float(item) for item in text.strip("[] ").split(",")]
            if "," in text or "[" in text
            else float(text)
        )
    except ValueError:
        raise InputError(
            flag, f"{brief(text)} is not a number", "Write it as 0.5, or a list as [1,2]."
        ) from None


def assignments(items: list[str], flag: str) -> dict[str, Any]:
    found = {}
    for item in items:
        name, equals, text = item.rpartition("=")
        if not equals:
            raise InputError(flag, f"cannot read {brief(item)}", f"Write --{flag} name=value.")
        found[name.strip()] = _value(text, flag)
    return found


def amounts(text: str | None, flag: str) -> Any:
    """Numbers by stage, as "1,2,3" or "a=1,b=2"."""
    if text is None:
        return None
    return assignments(text.split(","), flag) if "=" in text else _value(f"[{text}]", flag)
