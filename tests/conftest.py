import json
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def share_out_the_compiling():
    """Each parallel worker compiles some of the solvers at the start, and later finds the others in
    the cache. Left alone, every worker would compile them all."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        return
    import instar

    jobs = [
        lambda: instar.simulate("blowfly", 1, method="ebt", rtol=0.1),
        lambda: instar.simulate("blowfly", 1, individuals=True),
        lambda: instar.simulate("two_stage", 1, individuals=True),
        lambda: instar.simulate("blowfly", 1),
    ]
    worker = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
    for job in jobs[worker :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]:
        job()


@pytest.fixture(scope="session")
def data():
    """Public data sets, which are not part of the project."""
    folder = Path(os.environ.get("INSTAR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; INSTAR_DATA names their folder")
    return folder


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def run(capsys, monkeypatch):
    """Run the command. Gives the status, stdout (parsed if it is JSON) and stderr."""
    from instar.cli.main import main

    monkeypatch.setenv("INSTAR_TRACEBACK", "1")

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in arguments and not status else out, err

    return run
