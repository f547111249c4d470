"""What is said when a Dask cluster cannot do the work. Each test starts its own, on loopback."""

import contextlib
import threading

import pytest

import instar
from instar.analysis.sweeps.checkpoint import Checkpoint
from instar.errors import ComputationError
from instar.numerics import cluster as ours
from instar.numerics.workers import in_order

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
pytestmark = pytest.mark.long


@pytest.fixture
def cluster():
    """It has no workers yet."""
    # Closing a cluster whose scheduler has gone takes as long as this.
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as own,
    ):
        yield own


def once_said(monkeypatch, action):
    """A list of what is said. The first message sets off the action."""
    said = []

    def say(message, file):
        said.append(message)
        if len(said) == 1:
            action()

    monkeypatch.setattr(ours, "print", say, raising=False)
    return said


def test_it_says_that_it_waits_for_workers_and_goes_on_when_they_come(cluster, monkeypatch):
    said = once_said(monkeypatch, lambda: cluster.scale(1))
    result = instar.sweep("two_stage", "fertility=1,3", scheduler=cluster.scheduler_address)
    assert result.results["R0"] == [1, 3]
    assert said == ["Waiting for workers: the Dask scheduler has none."]


def test_it_says_that_the_scheduler_does_not_answer(cluster, monkeypatch):
    may_answer = threading.Event()
    said = once_said(monkeypatch, may_answer.set)
    cluster.scale(1)
    cluster.wait_for_workers(1)
    nthreads = cluster.scheduler.handlers["ncores"]

    async def slow(workers=None):
        await cluster.scheduler.loop.run_in_executor(None, may_answer.wait)
        return nthreads(workers=workers)

    cluster.scheduler.handlers["ncores"] = slow
    assert list(in_order(abs, [-1, -2], None, cluster.scheduler_address)) == [1, 2]
    assert said == ["Waiting for the Dask scheduler, which does not answer."]


@pytest.mark.parametrize("has_client", [False, True])
def test_a_lost_scheduler_ends_a_sweep_which_can_resume(cluster, monkeypatch, tmp_path, has_client):
    add = Checkpoint.add

    def add_and_lose(*given):
        add(*given)
        cluster.sync(cluster.scheduler.close)

    def sweep(**where):
        return instar.sweep("two_stage", "fertility=1:20:20", checkpoint=tmp_path / "kept", **where)

    cluster.scale(1)
    scheduler = cluster.scheduler_address
    with contextlib.ExitStack() as stack:
        if has_client:
            scheduler = stack.enter_context(distributed.Client(scheduler, timeout=2))
        stack.enter_context(monkeypatch.context()).setattr(Checkpoint, "add", add_and_lose)
        with pytest.raises(ComputationError, match="connection to the Dask scheduler was lost"):
            sweep(scheduler=scheduler)
    assert "values" in (tmp_path / "kept").read_text()
    assert sweep().results["R0"] == pytest.approx(range(1, 21))
