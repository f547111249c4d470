"""Ctrl-C, where Python alone would not act on it.

Python raises KeyboardInterrupt only in its main thread, and only between two of its own
instructions. So other threads have to be told, and a long call into a library has to be made in
another thread, which the main one can stop waiting for.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

WAKING_SECONDS = 0.1
"""Waits are made in pieces of this length. An endless one would not notice `interrupt`, nor on
Windows Ctrl-C itself."""


def interrupt(thread_id: int) -> None:
    """Raise KeyboardInterrupt in another thread, at its next Python instruction."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread_id), ctypes.py_object(KeyboardInterrupt)
    )


class Background(Generic[T]):
    """A call in a thread of its own, which does not keep the process alive."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._done = threading.Event()
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=(work,), daemon=True)

    def _run(self, work: Callable[[], T]) -> None:
        try:
            self._value = work()
        except BaseException as error:
            self._error = error
        self._done.set()

    def result(self) -> T:
        """Start the work and wait. After an interruption it goes on, and this waits again."""
        if self._thread.ident is None:
            self._thread.start()
        while not self._done.wait(WAKING_SECONDS):
            pass
        if self._error is not None:
            raise self._error
        return self._value

    def stop(self, patience: float) -> None:
        """Interrupt the work, and give it so many seconds to clear up."""
        if self._thread.ident is not None and not self._done.is_set():
            interrupt(self._thread.ident)
        self._done.wait(patience)
