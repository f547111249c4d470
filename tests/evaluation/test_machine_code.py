"""Solvers as object files: what they are passed, where they are kept, and when they are renewed."""

import json
import os
import subprocess
import sys
import threading
import time
import types
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import instar
from instar.evaluation import native
from instar.evaluation.calling import Rates, allocating, call_rates, inner, kernel
from instar.evaluation.machine_code import compiler, keys, loading, store
from instar.evaluation.machine_code.arguments import flattened


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("INSTAR_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an item whenever something is compiled."""
    found = []
    compile_kernel = compiler.compile_kernel

    def counted(*given):
        found.append(given)
        return compile_kernel(*given)

    monkeypatch.setattr(compiler, "compile_kernel", counted)
    return found


class Inside(NamedTuple):
    flag: bool
    table: np.ndarray
    count: int


class Outside(NamedTuple):
    scale: float
    inside: Inside
    record: np.record
    strided: np.ndarray


class Verdict(IntEnum):
    LOW = 3
    HIGH = 7


@inner
def _corner(inside):
    flag, table, count = inside
    return table[-1, 1] * count if flag else 0.0


def _judge(outside, stream) -> Verdict:
    outside.record.total = outside.scale * _corner(outside.inside) + outside.strided[2]
    outside.strided[1] = stream.random()
    return Verdict.HIGH if outside.record.steps > 4 else Verdict.LOW


def _double(x) -> float:
    return 2 * x


def test_every_kind_of_argument_arrives_and_changes_come_back(cache):
    fields = np.dtype((np.record, [("steps", int), ("total", float)]))
    records = np.array([(0, 0.0), (5, 0.0)], fields)
    numbers = np.arange(10.0)
    inside = Inside(True, np.arange(6.0).reshape(2, 3), -3)
    stream = np.random.default_rng(1)
    assert kernel(_judge)(Outside(0.5, inside, records[1], numbers[::3]), stream) is Verdict.HIGH
    assert records["total"].tolist() == [0, 0.5 * 4 * -3 + 6]
    assert [numbers[3], stream.random()] == np.random.default_rng(1).random(2).tolist()


def test_each_signature_has_its_own_code(cache):
    double = kernel(_double)
    assert [double(1.25), double(3), double(np.float64(0.5))] == [2.5, 6, 1]
    assert len(list(cache.iterdir())) == 2
    with pytest.raises(TypeError, match="cannot take a list"):
        double([1.0])


def test_an_exception_in_compiled_code_is_not_lost(cache):
    @allocating
    def last_of_ones(size) -> float:
        return np.ones(size)[-1]

    assert last_of_ones(3) == 1
    with pytest.raises(RuntimeError, match="last_of_ones"):
        last_of_ones(-1)


def test_other_threads_run_during_a_call(cache):
    """The call waits for an answer that only another Python thread can give."""

    @kernel
    def wait(flags, rows) -> bool:
        flags[0] = 1
        for _ in range(10**9):
            call_rates(Rates(flags[2], rows[0]), 0, rows[0], rows, rows)  # so flags are read again
            if flags[1]:
                return True
        return False

    def answer():
        while not flags[0]:
            time.sleep(0.001)
        flags[1] = 1

    nothing = native.compiled((), (), ())
    flags = np.array([0, 0, nothing.address])
    threading.Thread(target=answer, daemon=True).start()
    assert wait(flags, np.zeros((1, 1)))


def test_a_second_process_would_load_what_the_first_compiled(cache, compilations):
    assert kernel(_double).needs_compiling()
    assert kernel(_double)(1.5) == 3
    assert not kernel(_double).needs_compiling()
    assert kernel(_double)(2.5) == 5
    assert len(compilations) == 1


@pytest.mark.parametrize("damage", ["empty", "cut short", "one bit", "unknown symbol"])
def test_a_file_that_cannot_be_loaded_is_replaced(cache, compilations, damage):
    kernel(_double)(1.5)
    (path,) = cache.iterdir()
    good = path.read_bytes()
    if damage == "unknown symbol":
        store.write(cache, path.name, loading.ObjectCode(b"no code", ["no_such_function"]))
    else:
        flipped = good[:-99] + bytes([good[-99] ^ 1]) + good[-98:]
        path.write_bytes({"empty": b"", "cut short": good[:200], "one bit": flipped}[damage])
    assert [kernel(_double)(1.5), kernel(_double)(2.5)] == [3, 5]
    assert len(compilations) == 2


def test_it_runs_with_nowhere_to_write(cache):
    cache.write_text("in the way even of the superuser")
    assert kernel(_double).needs_compiling()
    assert kernel(_double)(1.5) == 3


def test_it_runs_for_a_user_with_no_home(monkeypatch):
    def homeless():
        raise RuntimeError("Could not determine home directory.")

    for name in ("INSTAR_CACHE", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(Path, "home", homeless)
    assert kernel(_double).needs_compiling()
    assert kernel(_double)(1.5) == 3


def test_the_cache_drops_its_oldest_files_and_nobody_elses(cache, monkeypatch):
    monkeypatch.setattr(store, "MOST_KEPT", 2)
    cache.mkdir()
    (cache / "my-own-data.bin").touch()
    os.utime(cache / "my-own-data.bin", (0, 0))
    names = [keys.file_name(f"solver-{str(age) * 24}", ()) for age in range(3)]
    for age, name in enumerate(names, 1):
        store.keep(cache, name, loading.ObjectCode(b"", []))
        os.utime(cache / name, (age, age))
    assert {path.name for path in cache.iterdir()} == {"my-own-data.bin", *names[1:]}


def test_a_wheels_file_is_used_until_the_package_changes(
    cache, tmp_path, monkeypatch, compilations
):
    monkeypatch.setattr(store, "SHIPPED", tmp_path / "precompiled")
    double = kernel(_double)
    signature, _ = flattened((1.5,))
    name = keys.file_name(keys.shipped_stem(double), signature)
    store.write(store.SHIPPED, name, compiler.compile_kernel(double, signature, loading.BASELINE))
    assert not kernel(_double).needs_compiling()
    assert (kernel(_double)(1.5), len(compilations)) == (3, 1)
    monkeypatch.setattr(keys, "_package_text", lambda: "edited")
    assert (kernel(_double)(1.5), len(compilations)) == (3, 2)


CONSTANTS = """
import enum, typing, numpy as np
from instar.evaluation.calling import inner
FIRST, SECOND = 0, 1
WEIGHTS = np.array([1.0, 2.0])
class Row(enum.IntEnum):
    LOW = 0
class Pair(typing.NamedTuple):
    left: float
    right: float
@inner
def helper(x, shift=0.0):
    return Pair(x + shift, 10.0).left * WEIGHTS[SECOND]
"""
SOLVER = """
def solve(x) -> float:
    return constants.helper(x) + constants.FIRST + constants.Row.LOW.value
"""


def _solver(constants_text):
    constants = types.ModuleType("constants")
    exec(constants_text, vars(constants))
    names = {"constants": constants, "__name__": "solver"}
    exec(SOLVER, names)
    return kernel(names["solve"])


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("FIRST, SECOND", "SECOND, FIRST", 4),
        ("[1.0, 2.0]", "[1.0, 3.0]", 9),
        ("LOW = 0", "LOW = 1", 7),
        ("x + shift", "x * shift", 0),
        ("shift=0.0", "shift=1.0", 8),
        ("left: float\n    right", "right: float\n    left", 20),
    ],
)
def test_a_change_to_anything_that_is_compiled_in_takes_effect(
    monkeypatch, tmp_path_factory, old, new, expected
):
    monkeypatch.setenv("INSTAR_CACHE", str(tmp_path_factory.getbasetemp() / "edited solvers"))
    assert _solver(CONSTANTS)(3.0) == 6
    assert _solver(CONSTANTS.replace(old, new))(3.0) == expected


def test_a_comment_does_not_cost_a_compilation():
    assert keys.cached_stem(_solver("# A note.\n" + CONSTANTS)) == keys.cached_stem(
        _solver(CONSTANTS)
    )


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (np, "__version__", "1.0"),
        (keys.llvmlite, "__version__", "0.1"),
        (keys, "_numba_version", lambda: b"0.1"),
        (keys, "_COMPILER", "edited"),
        (loading, "host", lambda: loading.Processor("another", "")),
    ],
)
def test_other_tools_or_another_processor_get_other_files(monkeypatch, owner, name, value):
    before = keys.cached_stem(kernel(_double))
    monkeypatch.setattr(owner, name, value)
    assert keys.cached_stem(kernel(_double)) != before


def test_warm_runs_import_neither_numba_nor_scipy():
    """This also shows that another process arrives at the same names for the files."""
    instar.simulate("blowfly", 1)
    instar.viability("drought", until=5, seed=1, replicates=10).stochastic_growth_rate  # noqa: B018
    code = (
        "import sys; from instar.cli.main import main;"
        "main('simulate blowfly --until 1'.split());"
        "main('viability drought --until 5 --seed 1'.split());"
        "print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "instar.discrete.stochastic.replicate_kernel" in done.stdout.split()
    assert not {"numba", "scipy"} & set(done.stdout.split())


@pytest.mark.long
def test_a_wheel_would_hold_the_solvers_for_other_models_too():
    code = """
import instar
from instar.cli.precompile import Kernel, run_every_solver
run_every_solver()
print(sum(len(kernel.entries) for kernel in Kernel.every))
instar.simulate("fish", 5, rtol=0.1)
instar.simulate("fish", 5, method="grid", rtol=0.3)
instar.simulate("plodia_fixed_lifetime", 5)
instar.simulate("drought", 5, seed=1)
instar.viability("drought", until=5, seed=1, threshold=3)
instar.viability("blowfly", until=1, seed=1, replicates=2)
print(sum(len(kernel.entries) for kernel in Kernel.every))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    before, after = done.stdout.split()
    assert before == after


READ_ONLY = """
import os, sys
places = (sys.argv[1], os.environ["HOME"])

def refuse(event, given):
    is_write = event == "os.mkdir" or event == "open" and given[2] & (os.O_WRONLY | os.O_RDWR)
    if is_write and str(given[0]).startswith(places):
        raise PermissionError(13, "Permission denied", given[0])

sys.addaudithook(refuse)  # permissions would not bind the superuser
from instar.cli.main import main
assert main("viability drought --until 5 --seed 1 -o risk.json".split()) == 0
assert main("report squirrel -o page.html".split()) == 0
"""


@pytest.mark.long
def test_a_read_only_install_works_with_a_read_only_home(tmp_path):
    home = tmp_path / "home"
    home.mkdir(mode=0o555)
    elsewhere = ("INSTAR_CACHE", "XDG_", "LOCALAPPDATA", "MPLCONFIGDIR", "NUMBA_CACHE_DIR")
    usual = {key: value for key, value in os.environ.items() if not key.startswith(elsewhere)}
    done = subprocess.run(
        [sys.executable, "-c", READ_ONLY, str(Path(instar.__file__).parent)],
        env=usual | {"HOME": str(home), "USERPROFILE": str(home)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Compiling" in done.stderr
    assert {path.name for path in tmp_path.rglob("*")} == {"home", "risk.json", "page.html"}
    risk = instar.viability("drought", until=5, seed=1).expected_minimum_abundance
    assert json.loads((tmp_path / "risk.json").read_text())["expected_minimum_abundance"] == risk
