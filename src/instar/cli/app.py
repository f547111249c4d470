"""The `instar` group, and what every command does before and after its own work."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import click

import instar
from instar.cli.options import OUTPUT, READING
from instar.version import __version__

MODEL = click.Argument(["model"], nargs=-1, required=True, metavar="MODEL")
MODELS = click.Argument(["models"], nargs=-1, required=True, metavar="MODEL...")
_ABOUT_MODELS = (
    "MODEL is a model file, a matrix, a life table or an example's name. A matrix that is split "
    "into U, F and C may be given as two or three files."
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="instar %(version)s")
def app() -> None:
    """Structured population models. To start, try: instar report squirrel -o page.html"""


def command(
    *own: click.Parameter, reads: bool = True, writes: bool = False, endings: tuple[str, ...] = ()
) -> Callable[[Callable[..., Any]], None]:
    """Register a function that returns a result. One that `writes` is given `output` itself."""

    def register(run: Callable[..., Any]) -> None:
        def callback(as_json: bool, output: str | None, plot: str | None, **given: Any) -> None:
            from instar.cli.output import check_destination, emit

            os.environ["MPLBACKEND"] = "agg"
            given = {name: value for name, value in given.items() if _is_given(name, value)}
            check_destination(None if writes else output, plot, given.values(), endings)
            result = run(**given, output=output) if writes else run(**given)
            if output and not writes:
                result.save(output, plot)
            if scratch := click.get_current_context().meta.get("scratch"):
                os.remove(scratch)
            emit(result, as_json, output)

        parameters = [*own, *(READING if reads else ()), *OUTPUT]
        epilog = _ABOUT_MODELS if MODEL in own else None
        app.add_command(
            click.Command(run.__name__, None, callback, parameters, run.__doc__, epilog)
        )

    return register


def _is_given(name: str, value: Any) -> bool:
    """A switch that is off was not given, except that --no-individuals means something."""
    if value is False:
        return name == "individuals"
    return value not in (None, (), {})


def loaded(files: tuple[str, ...], options: dict[str, Any]) -> Any:
    """The model, with the options for reading it taken out of `options`."""
    reading = {str(item.name): options.pop(item.name) for item in READING if item.name in options}
    if isinstance(reading.get("initial"), str):  # a state, which the command itself works out
        options["initial"] = reading.pop("initial")
    return instar.load(*files, **reading)
