"""The `instar` command. It imports nothing heavy until a command needs it."""

import io
import os
import sys

from instar.cli.commands import app
from instar.errors import InputError, InstarError


def main(arguments: list[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="instar")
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
