"""Mapping work over threads, or over a Dask cluster."""

from __future__ import annotations

import contextlib
import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from instar.errors import ComputationError, InputError

T = TypeVar("T")


@contextlib.contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    if hasattr(scheduler, "submit"):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("scheduler", "Dask is not installed", "Install instar[cluster].") from None
    try:
        client = Client(str(scheduler), timeout=10, set_as_default=False)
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
        pool = ThreadPoolExecutor(count := threads or min(os.cpu_count() or 1, 16))
        try:
            yield pool.submit, 2 * count
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return
    with _client(scheduler) as client:
        yield (
            (lambda work, item: client.submit(work, item, pure=False)),
            2 * max(sum(client.nthreads().values()), 2),
        )


def outcome_of(future: Any) -> Any:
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
    finished: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
    with _submitter(threads, scheduler) as (submit, window):
        running = {}
        for position in range(len(items) + window):
            if position < len(items):
                running[position] = submit(work, items[position])
                running[position].add_done_callback(
                    lambda future, k=position: finished.put((k, future))
                )
            if running and (len(running) >= window or position >= len(items)):
                done = finished.get()[0]
                yield done, running.pop(done)
