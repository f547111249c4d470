"""Work on a Dask cluster, with word of what it is waiting for."""

from __future__ import annotations

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from instar.errors import ComputationError, InputError

CONNECT_SECONDS = 10
_CLOSING_SECONDS = 1.0
_ASKING_SECONDS = 2.0
"""The scheduler is asked about its workers this often, and has this long to answer."""
_FEWEST_THREADS = 2
"""Tasks are sent for at least this many, since an adaptive cluster starts workers only for them."""
_NO_WORKERS = "Waiting for workers: the Dask scheduler has none."
_NO_ANSWER = "Waiting for the Dask scheduler, which does not answer."


class Cluster:
    def __init__(self, client: Any) -> None:
        self.threads = _FEWEST_THREADS
        self._client = client
        self._next_asking = 0.0
        self._said: str | None = None
        self.check()

    def submit(self, work: Callable[[Any], Any], item: Any) -> Any:
        try:
            return self._client.submit(work, item, pure=False)
        except Exception:
            self._require_connection()
            raise

    def check(self) -> None:
        """Raise if the scheduler is lost. Now and then count the workers, which come and go."""
        self._require_connection()
        if time.monotonic() < self._next_asking:
            return
        try:
            threads = sum(self._client.nthreads(callback_timeout=_ASKING_SECONDS).values())
        except TimeoutError:
            self._say(_NO_ANSWER)
        except OSError:
            raise _lost() from None
        else:
            self.threads = max(threads, _FEWEST_THREADS)
            self._say(None if threads else _NO_WORKERS)
        self._next_asking = time.monotonic() + _ASKING_SECONDS

    def stop(self, futures: Iterable[Any]) -> None:
        """Withdraw tasks. Dask cannot stop one that has begun."""
        for future in futures:
            future.release()

    def _require_connection(self) -> None:
        if self._client.status != "running":
            raise _lost()

    def _say(self, message: str | None) -> None:
        """Once for each spell of waiting."""
        if message and message != self._said:
            print(message, file=sys.stderr)
        self._said = message


def _lost() -> ComputationError:
    remedy = "Start it, and run this again. A sweep resumes from its checkpoint."
    return ComputationError("scheduler", "the connection to the Dask scheduler was lost", remedy)


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Cluster]:
    """Through the caller's own Dask client, or a temporary one for an address."""
    if hasattr(scheduler, "submit"):
        yield Cluster(scheduler)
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
    try:
        yield Cluster(client)
    finally:
        _close(client)


def _close(client: Any) -> None:
    """One that has lost its scheduler would log a traceback, and may get no goodbye."""
    disabled = logging.root.manager.disable
    if client.status != "running":
        logging.disable(logging.ERROR)
    try:
        with contextlib.suppress(TimeoutError):
            client.close(timeout=_CLOSING_SECONDS)
    finally:
        logging.disable(disabled)
