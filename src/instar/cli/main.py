"""The `instar` command. It imports nothing heavy until a command needs it."""

import io
import os
import sys
from typing import Annotated

import typer

from instar.cli.commands import COMMANDS
from instar.cli.options import with_shared_options
from instar.errors import InputError, InstarError
from instar.version import __version__


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"instar {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Structured population models. To start, try: instar analyze squirrel"""


def build_app(wanted: str | None = None) -> typer.Typer:
    """Only the command that is `wanted` is set up, if there is one of that name."""
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for command in [one for one in COMMANDS if one.__name__ == wanted] or COMMANDS:
        app.command()(with_shared_options(command))
    return app


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app(next(iter(arguments), None))(arguments, prog_name="instar")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 0
    except InstarError as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        return _fail("out of memory. Use a smaller model, or less output.", 1)
    except Exception as error:
        if os.environ.get("INSTAR_TRACEBACK"):
            raise
        return _fail(
            f"a fault in Instar: {error!r}. Set INSTAR_TRACEBACK=1 for the details to report.", 1
        )
    return 0


def _fail(message: str, status: int) -> int:
    print("error:", "".join(c if c.isprintable() else " " for c in message), file=sys.stderr)
    return status
