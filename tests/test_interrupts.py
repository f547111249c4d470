"""Ctrl-C stops whatever is going on. Nothing is timed: the jobs would otherwise never end."""

import _thread
import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import instar
from instar.continuous.delay import solver as delay_solver
from instar.discrete.demography import many_matrices
from instar.discrete.stochastic import replicates
from instar.evaluation import native
from instar.evaluation.calling import Rates, call_rates, kernel
from instar.evaluation.machine_code import compiler
from instar.expressions.trees import TIME, Expr
from instar.numerics.workers import as_finished, in_order

NEVER = 120
"""Seconds after which a test gives up waiting."""
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.fixture(autouse=True)
def usual_handler():
    """A job that a shell starts in the background ignores SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def recorded(monkeypatch, module, name):
    """A list that gains the arguments of each call."""
    calls, function = [], getattr(module, name)

    def recording(*given):
        calls.append(given)
        return function(*given)

    recording.needs_compiling = lambda: False
    monkeypatch.setattr(module, name, recording)
    return calls


@pytest.mark.parametrize("mapping", [in_order, as_finished])
@pytest.mark.parametrize("where", ["waiting", "in the caller's loop"])
def test_threads_are_stopped_and_take_no_more_work(mapping, where):
    begun, stopped, test_is_over = [], threading.Semaphore(0), threading.Event()
    all_busy = threading.Barrier(2 if where == "waiting" else 3)

    def endless(item):
        if item == 0:
            return
        try:
            begun.append(item)
            if all_busy.wait(NEVER) == 0 and where == "waiting":
                _thread.interrupt_main()
            while not test_is_over.is_set():
                time.sleep(0.001)
        except KeyboardInterrupt:
            stopped.release()
            raise

    try:
        with pytest.raises(KeyboardInterrupt):
            for _ in mapping(endless, range(100), 2, None):
                if where != "waiting":
                    all_busy.wait(NEVER)
                    raise KeyboardInterrupt
        assert stopped.acquire(timeout=NEVER) and stopped.acquire(timeout=NEVER)
        assert sorted(begun) == [1, 2]
    finally:
        test_is_over.set()


def test_a_first_compile_is_left_and_taken_up_again(monkeypatch, tmp_path):
    monkeypatch.setenv("INSTAR_CACHE", str(tmp_path))
    compile_kernel, may_finish, compiled = compiler.compile_kernel, threading.Event(), []

    def slow(*given):
        _thread.interrupt_main()
        may_finish.wait(NEVER)
        compiled.append(given)
        return compile_kernel(*given)

    @kernel
    def double(x) -> float:
        return 2 * x

    monkeypatch.setattr(compiler, "compile_kernel", slow)
    with pytest.raises(KeyboardInterrupt):
        double(1.5)
    assert not os.listdir(tmp_path)
    may_finish.set()
    assert (double(1.5), len(compiled), len(os.listdir(tmp_path))) == (3, 1, 1)


@posix
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_signal_just_before_a_users_function_is_not_lost():
    @kernel
    def signal_then_call(c_raise, number, rates, out) -> None:
        call_rates(Rates(c_raise, out[0]), number, out[0], out, out)  # it reads only `number`
        call_rates(rates, 1, out[0], out, out)

    code = native.compiled((Expr("python", [TIME], lambda t: 7.0),), (TIME,), ())
    c_raise = ctypes.cast(ctypes.CDLL(None)["raise"], ctypes.c_void_p).value
    rates, out = Rates(code.address, code.constants({})), np.zeros((1, 1))
    signal_then_call(c_raise, int(signal.SIGINT), rates, out)
    assert np.isnan(out[0, 0])
    with pytest.raises(KeyboardInterrupt):
        code.raise_failure()
    signal_then_call(c_raise, 0, rates, out)
    code.raise_failure()
    assert out[0, 0] == 7


def test_random_runs_come_in_pieces_that_change_nothing(monkeypatch):
    def means():
        return instar.viability("drought", until=20, replicates=50, seed=1).abundance.mean.tolist()

    whole = means()
    monkeypatch.setattr(replicates, "_OUTCOMES_PER_CALL", 15_000)
    calls = recorded(monkeypatch, replicates, "run_stretch")
    assert means() == whole
    assert 3 < len(calls) < 21


def test_large_matrices_go_one_at_a_time(monkeypatch):
    calls = recorded(monkeypatch, many_matrices, "_rows")
    large = instar.from_matrix(np.eye(220) / 2)
    table = instar.analyze_all([large, large, "two_stage", "two_stage"], threads=1)
    assert [len(stack) for (stack,) in calls] == [1, 1, 2]
    assert table["lambda"][1] == 0.5


def test_the_delay_solver_pauses_sooner_when_it_factorises(monkeypatch):
    march = delay_solver.march

    def steps_in_a_call(is_stiff):
        def one_call(system, past, newton, run, output):
            run.next_width = run.longest = 1e-3  # so that every step succeeds
            run.is_stiff = is_stiff
            run.failures = 1e9 * is_stiff  # so that it stays so
            status = march(system, past, newton, run, output)
            raise KeyboardInterrupt(status, run.steps)

        one_call.needs_compiling = march.needs_compiling
        monkeypatch.setattr(delay_solver, "march", one_call)
        with pytest.raises(KeyboardInterrupt) as stop:
            instar.simulate("measles", 1e7, set={"shape": 100})
        assert stop.value.args[0] == delay_solver.Status.PAUSED
        return stop.value.args[1]

    assert steps_in_a_call(True) < steps_in_a_call(False) / 2


@posix
@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"model": "blowfly", "until": 1e9, "method": "ebt"},
        {"model": "blowfly", "until": 1e9, "method": "grid"},
        {"model": "measles", "until": 1e9, "individuals": True, "set": {"city": 1e7}},
        {"model": "drought", "until": 100, "replicates": 10**9},
    ],
)
def test_an_endless_run_ends(options):
    instar.simulate(
        **options | {"until": 1} | ({"replicates": 2} if "replicates" in options else {})
    )
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.5)
    try:
        with pytest.raises(KeyboardInterrupt):
            instar.simulate(**options)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


STUCK_AT_THE_THIRD_POINT = """
import ctypes, functools, os, signal, sys, time
import instar.analysis.growth.analyze as module
from instar.cli.main import main
analyze = module.analyze

@functools.wraps(analyze)
def stuck(model, **options):
    if model.parameters["fertility"] == 3:
        while open("out.csv.partial").read().count("values") < 2:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)
        while True:  # as in a library, which no exception can leave
            try:
                time.sleep(1000)
            except KeyboardInterrupt:
                pass
    return analyze(model, **options)

module.analyze = stuck
sys.exit(main())
"""


@posix
def test_the_command_ends_at_once_and_keeps_only_its_checkpoint(tmp_path):
    sweep = "sweep two_stage --vary fertility=1,2,3 -o out.csv"
    command = [sys.executable, "-c", STUCK_AT_THE_THIRD_POINT, *sweep.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=NEVER)
    assert done.returncode == -signal.SIGINT
    assert "Traceback" not in done.stderr
    assert os.listdir(tmp_path) == ["out.csv.partial"]
    _, *lines = (tmp_path / "out.csv.partial").read_text().replace("\n\n", "\n").splitlines()
    assert {k: found["values"]["R0"] for k, found in map(json.loads, lines)} == {0: 1, 1: 2}
