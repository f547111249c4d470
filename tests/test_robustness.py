"""Generated models, damaged files and awkward installations."""

import contextlib
import gzip
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

import instar
from instar import InstarError, Model, analyze, equilibrium, simulate


def life_cycle(seed, time, names="abcd"):
    """A ring of stages with crowded births, in a random order in the file."""
    rng = np.random.default_rng(seed)
    names, stages = names[: rng.integers(2, 5)], {}
    for k, name in enumerate(names):
        onward, (a, b) = (
            names[min(k + 1, len(names) - 1)],
            rng.uniform(0.2, 0.45, 2).round(3).tolist(),
        )
        if time == "discrete":
            stages[name] = {"becomes": {name: a, onward: 1 - a - b / 4}}
        elif onward != name and rng.random() < 0.6:
            stages[name] = {"mortality": a, "duration": 3 * b, "next": onward}
        else:
            stages[name] = {"mortality": a} | (
                {"becomes": {onward: 4 * b}} if onward != name else {}
            )
    stages[names[-1]] |= {"produces": {names[0]: f"q / (1 + {names[-1]} / 50)"}, "initial": 10}
    order = np.random.default_rng(ord(names[0])).permutation(list(stages))
    return Model(
        time=time,
        parameters={"q": rng.uniform(3, 6)},
        stages={str(name): stages[name] for name in order},
    )


SEEDS, TIMES = st.integers(0, 2**32), st.sampled_from(["discrete", "continuous"])


@settings(max_examples=20)
@given(SEEDS, TIMES)
@pytest.mark.long
def test_files_names_and_order_change_nothing(tmp_path_factory, seed, time):
    model, other = life_cycle(seed, time), life_cycle(seed, time, "zyxw")
    instar.convert(model, path := tmp_path_factory.mktemp("model") / "model.toml")
    assert instar.load(path) == model
    assert (analyze(other).r, analyze(other).R0) == close((analyze(model).r, analyze(model).R0))
    assert simulate(other, 9).series["z"] == close(simulate(model, 9).series["a"], 1e-5, 1e-6)


@settings(max_examples=20)
@given(SEEDS, TIMES)
@pytest.mark.long
def test_independent_methods_agree(seed, time):
    model = life_cycle(seed, time)
    steady, rare = equilibrium(model), analyze(model, invader=list(model.stages))
    assert steady.values["a"] == close(simulate(model, 400).series["a"][-1], 1e-4)
    assert (rare.r, rare.R0) == close((analyze(model).r, analyze(model).R0), 1e-5)


def damaged(data, seed):
    rng, data = np.random.default_rng(seed), bytearray(data)
    for _ in range(rng.integers(1, 5)):
        at, kind = rng.integers(len(data)), rng.integers(3)
        data[at : at + (1, 0, 7)[kind]] = bytes(
            rng.choice(list(b'\x00\xff\x7f,;\n"-.019e '), int(kind < 2)).tolist()
        )
    return bytes(data)


CENSUS = b"id,year,stage,seeds\n1,1,a,0\n1,2,b,4\n1,3,b,2\n2,1,b,3\n3,2,a,0\n3,3,a,0\n4,3,a,0\n"


@settings(max_examples=300)
@given(
    SEEDS,
    st.sampled_from(
        ["thistle.csv", "squirrel.csv", "oenothera.toml", "drought.toml", "census.csv"]
    ),
)
def test_damaged_text_gives_only_our_errors(tmp_path_factory, seed, name):
    whole = (
        CENSUS
        if name == "census.csv"
        else (Path(instar.__file__).parent / "io" / "bundled" / name).read_bytes()
    )
    (path := tmp_path_factory.getbasetemp() / name).write_bytes(damaged(whole, seed))
    with contextlib.suppress(InstarError):
        assert (instar.build if name == "census.csv" else instar.check)(path).to_json()


@pytest.mark.long
def test_damaged_databases_give_only_our_errors(data, tmp_path):
    import bz2

    whole = bz2.decompress((data / "comadre_sample.rda").read_bytes())
    for seed in range(40):
        (tmp_path / "a.RData").write_bytes(gzip.compress(damaged(whole, seed), 1))
        with contextlib.suppress(InstarError):
            assert len(instar.load_collection(tmp_path / "a.RData"))


def command(*arguments, **settings):
    code = "import sys; from instar.cli.main import main; sys.exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **settings,
    )


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
@pytest.mark.long
def test_refusals_come_before_the_memory_is_taken(tmp_path):
    import resource

    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(3_000_000_000)
    (tmp_path / "bomb.RData").write_bytes(gzip.compress(b"RDX3\nX\n" + bytes(10_000_000)) * 300)
    for name, stage in {
        "ages": "ages = [0, 2000000000]",
        "deep": f'becomes.a = "{"exp(" * 500}1{")" * 500}"',
    }.items():
        (tmp_path / f"{name}.toml").write_text(f'time = "discrete"\n[stages.a]\n{stage}')
    cases = [("analyze", path) for path in tmp_path.iterdir()] + [
        ("simulate", "blowfly", "--until", "1e6", "--every", "1e-6")
    ]
    for case in cases:
        process = command(
            *case, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2_500_000_000,) * 2)
        )
        message = process.communicate()[1]
        assert process.returncode == 2, (case, message)


@pytest.mark.long
def test_two_processes_compile_at_once_in_an_install_that_cannot_be_written(tmp_path):
    shutil.copytree(
        Path(instar.__file__).parent,
        tmp_path / "instar",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for folder in (tmp_path / "instar").rglob("__init__.py"):
        (folder.parent / "__pycache__").touch()  # in the way even of the superuser
    place = {**os.environ, "PYTHONPATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    place.pop("INSTAR_CACHE", None)
    arguments = ("viability", "two_stage", "--until", 5, "--seed", 1, "--json")
    first, second = [command(*arguments, env=place) for _ in range(2)]
    outputs = [
        first.communicate(),
        second.communicate(),
        command(*arguments, env=place).communicate(),
    ]
    assert "extinction_probability" in outputs[0][0] == outputs[1][0] == outputs[2][0], outputs
    assert ["Compiling" in err for _, err in outputs] == [True, True, False]
