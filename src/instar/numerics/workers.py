"""Mapping work over threads, or over a Dask cluster."""

from __future__ import annotations

import contextlib
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

from instar.errors import ComputationError
from instar.interrupts import WAKING_SECONDS, interrupt
from instar.numerics.cluster import Cluster, connected

T = TypeVar("T")

MOST_THREADS = 16
TASKS_PER_THREAD = 2
"""Enough to keep every thread busy, and few enough that waiting results take little memory."""


class _Threads:
    """The local counterpart of a `Cluster`."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads)
        self._lock = threading.Lock()
        self._busy: set[int] = set()
        self._is_stopped = False

    def submit(self, work: Callable[[Any], Any], item: Any) -> Any:
        return self._pool.submit(self._run, work, item)

    def _run(self, work: Callable[[Any], Any], item: Any) -> Any:
        """A thread is interrupted only in here, where its future takes the exception."""
        with self._lock:
            if self._is_stopped:
                raise CancelledError
            self._busy.add(threading.get_ident())
        try:
            return work(item)
        finally:
            with self._lock:
                self._busy.discard(threading.get_ident())

    def check(self) -> None:
        """Threads cannot be lost."""

    def stop(self, futures: Iterable[Any]) -> None:
        """Every task, also those that have begun."""
        with self._lock:
            self._is_stopped = True
            while self._busy:
                interrupt(self._busy.pop())

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


class _Tasks:
    """Those that have been sent to the workers, and not yet taken back."""

    def __init__(self, workers: _Threads | Cluster) -> None:
        self.futures: dict[int, Any] = {}
        self._workers = workers
        self._finished: queue.SimpleQueue[int] = queue.SimpleQueue()

    @property
    def is_full(self) -> bool:
        return len(self.futures) >= TASKS_PER_THREAD * self._workers.threads

    def send(self, position: int, work: Callable[[Any], Any], item: Any) -> None:
        self.futures[position] = self._workers.submit(work, item)
        self.futures[position].add_done_callback(lambda _: self._finished.put(position))

    def take_any(self) -> tuple[int, Any]:
        position = self._wait()
        return position, self.futures.pop(position)

    def take_first(self) -> Any:
        first = next(iter(self.futures))
        while not self.futures[first].done():
            self._wait()
        self._workers.check()
        return self.futures.pop(first)

    def _wait(self) -> int:
        while True:
            try:
                position = self._finished.get(timeout=WAKING_SECONDS)
            except queue.Empty:
                position = None
            # A lost scheduler ends every future, so this comes before any is looked at.
            self._workers.check()
            if position is not None:
                return position


@contextlib.contextmanager
def _tasks(threads: int | None, scheduler: Any) -> Iterator[_Tasks]:
    place: contextlib.AbstractContextManager[_Threads | Cluster]
    if scheduler is None:
        place = contextlib.closing(_Threads(threads or min(os.cpu_count() or 1, MOST_THREADS)))
    else:
        place = connected(scheduler)
    with place as workers:
        tasks = _Tasks(workers)
        try:
            yield tasks
        except (KeyboardInterrupt, GeneratorExit):  # the second if it met the caller's own loop
            workers.stop(tasks.futures.values())
            raise


def outcome_of(future: Any) -> Any:
    """Its result. A failure of the cluster itself becomes one of our errors."""
    try:
        return future.result()
    except Exception as error:
        if isinstance(error, CancelledError) or type(error).__module__.startswith("distributed"):
            raise ComputationError(
                "scheduler",
                f"a task was lost ({type(error).__name__})",
                "Check the workers' logs and memory, and run it again.",
            ) from None
        raise


def in_order(
    work: Callable[[Any], T], items: Sequence[Any], threads: int | None, scheduler: Any = None
) -> Iterator[T]:
    """`map`, with only a few results waiting at any time."""
    if scheduler is None and (threads == 1 or len(items) <= 1):
        yield from map(work, items)
        return
    with _tasks(threads, scheduler) as tasks:
        for position, item in enumerate(items):
            tasks.send(position, work, item)
            if tasks.is_full:
                yield outcome_of(tasks.take_first())
        while tasks.futures:
            yield outcome_of(tasks.take_first())


def as_finished(
    work: Callable[[Any], Any], items: Sequence[Any], threads: int | None, scheduler: Any
) -> Iterator[tuple[int, Any]]:
    """Positions with their futures, each as soon as it is done."""
    with _tasks(threads, scheduler) as tasks:
        for position, item in enumerate(items):
            tasks.send(position, work, item)
            if tasks.is_full:
                yield tasks.take_any()
        while tasks.futures:
            yield tasks.take_any()
