"""The `instar` command. It imports nothing heavy until a command needs it."""

import gc
import io
import os
import signal
import sys
from typing import NoReturn

from instar.cli.commands import app
from instar.errors import InputError, InstarError
from instar.interrupts import Background

_OBJECTS_PER_COLLECTION = 50_000
"""At Python's usual 700, the search for cycles among what is imported slows the start."""
_CLEARING_SECONDS = 1.0
"""After Ctrl-C, for the command to remove its scratch files and withdraw its tasks."""


def main(arguments: list[str] | None = None) -> int:
    """Without `arguments` it is the process's own command, and Ctrl-C ends the process."""
    if arguments is not None:
        return _run(arguments)
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    command = Background(lambda: _run(None))
    try:
        return command.result()
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        command.stop(_CLEARING_SECONDS)
        _end_process()
    finally:
        gc.freeze()  # or Python would search every module for cycles as it exits


def _end_process() -> NoReturn:
    """Without waiting for threads that are deep in a library. Dying of the signal, and not just
    with its status, also stops a shell's loop."""
    if os.name == "posix":
        signal.raise_signal(signal.SIGINT)
    os._exit(128 + signal.SIGINT)


def _run(arguments: list[str] | None) -> int:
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
