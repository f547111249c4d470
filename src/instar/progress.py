"""A progress bar on standard error, for work that turns out to be slow."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_PATIENCE = 1.0
"""Seconds before a bar appears."""
_REDRAW_EVERY = 0.05
_LOG_EVERY = 10.0


@contextmanager
def progress(
    title: str, total: float, patience: float = _PATIENCE
) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the amount done. A log file gets a line now and then."""
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    due = time.monotonic() + (patience if interactive else _LOG_EVERY)
    bar: Any = None

    def advance(done: float) -> None:
        nonlocal bar, due
        if time.monotonic() < due:
            return
        due = time.monotonic() + (_REDRAW_EVERY if interactive else _LOG_EVERY)
        if not interactive:
            print(f"{title}: {done / max(total, 1e-300):.0%}", file=sys.stderr)
            return
        if bar is None:
            from rich.console import Console
            from rich.progress import Progress

            bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
            bar.add_task(title, total=total)
        bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        yield advance


def announce_compiling(kernel: Any, what: str) -> None:
    """Say so if calling a solver is about to compile it."""
    if kernel.needs_compiling():
        print(f"Compiling {what}. This happens once, and takes some seconds.", file=sys.stderr)
