"""How a command's result leaves: results to stdout or a file, and warnings to stderr."""

from __future__ import annotations

import os
import sys
import textwrap
from collections.abc import Iterable
from typing import Any

from instar.analysis.result import FIGURE_ENDINGS, RESULT_ENDINGS, Result, check_ending
from instar.errors import InputError
from instar.reporting.text import WIDTH, printable, to_text


def check_destination(
    destination: str | None, plot: str | None, arguments: Iterable[Any], more: tuple[str, ...] = ()
) -> None:
    """Before the work, not after it."""
    ending = destination and check_ending(destination, (*more, *RESULT_ENDINGS))
    if plot and ending not in FIGURE_ENDINGS:
        raise InputError("plot", "a figure needs a file", "Add -o FILE.png, .svg or .pdf.")
    if not destination or not os.path.exists(destination):
        return
    for argument in arguments:
        for source in argument if isinstance(argument, tuple) else [argument]:
            if (
                isinstance(source, str)
                and os.path.exists(source)
                and os.path.samefile(source, destination)
            ):
                raise InputError(
                    destination, "the result would overwrite the input", "Choose another name."
                )


def emit(result: Result, as_json: bool, destination: str | None) -> None:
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
