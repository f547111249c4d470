"""Mapping work over threads, or over a Dask cluster."""

from __future__ import annotations

import contextlib
import functools
import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from instar.errors import ComputationError, InputError

T = TypeVar("T")

MOST_THREADS = 16
CONNECT_SECONDS = 10
TASKS_PER_THREAD = 2
"""Enough to keep every thread busy, and few enough that waiting results take little memory."""


@contextlib.contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    """The caller's own Dask client, or a temporary one for an address."""
    if hasattr(scheduler, "submit"):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("scheduler", "Dask is not installed", "Install instar[cluster].") from None
    try:
        client = Client(str(scheduler), timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            "scheduler", f"cannot connect to {scheduler} ({error})", "Check the address."
        ) from None
    with client:
        yield client


@contextlib.contextmanager
def _submitter(threads: int | None, scheduler: Any) -> Iterator[tuple[Callable[..., Any], int]]:
    """A function that gives futures, and how many to keep going."""
    if scheduler is None:
        threads = threads or min(os.cpu_count() or 1, MOST_THREADS)
        pool = ThreadPoolExecutor(threads)
        try:
            yield pool.submit, TASKS_PER_THREAD * threads
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return
    with _client(scheduler) as client:
        threads = max(sum(client.nthreads().values()), 2)  # workers may still be starting
        yield functools.partial(client.submit, pure=False), TASKS_PER_THREAD * threads


def outcome_of(future: Any) -> Any:
    """Its result. A failure of the cluster itself becomes one of our errors."""
    try:
        return future.result()
    except Exception as error:
        if type(error).__module__.startswith("distributed"):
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
    with _submitter(threads, scheduler) as (submit, window):
        waiting = []
        for item in items:
            waiting.append(submit(work, item))
            if len(waiting) > window:
                yield outcome_of(waiting.pop(0))
        while waiting:
            yield outcome_of(waiting.pop(0))


def as_finished(
    work: Callable[[Any], Any], items: Sequence[Any], threads: int | None, scheduler: Any
) -> Iterator[tuple[int, Any]]:
    """Positions with their futures, each as soon as it is done."""
    finished: queue.SimpleQueue[int] = queue.SimpleQueue()
    running: dict[int, Any] = {}

    def next_finished() -> tuple[int, Any]:
        position = finished.get()
        return position, running.pop(position)

    with _submitter(threads, scheduler) as (submit, window):
        for position, item in enumerate(items):
            running[position] = submit(work, item)
            running[position].add_done_callback(lambda _, done=position: finished.put(done))
            if len(running) >= window:
                yield next_finished()
        while running:
            yield next_finished()
