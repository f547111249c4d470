import functools
import json
import os
import signal
import threading

import numpy as np
import pandas as pd
import pytest
from helpers import close, codes, discrete

import instar
from instar import InputError, sweep


def test_a_grid_with_a_failed_point():
    result = sweep("two_stage", {"fertility": "1:3:3", "adult_survival": [0, 0.5, 1.5]})
    assert result.to_xarray()["R0"].sel(adult_survival=0.5).values == close([1, 2, 3])
    assert [one.point for one in result.failures] == [2, 5, 8]
    assert "failed_points" in codes(result)
    assert result.to_pandas()["failure"].notna().sum() == 3


def test_sobol_indices_of_a_sum():
    model = discrete({"N": {"produces": {"N": "a + 2 * b"}}}, parameters={"a": 1, "b": 1, "c": 1})
    found = sweep(
        model, ["a=0:1", "b=0:1", "c=0:1"], design="sobol", measure="lambda", seed=1
    ).sobol["lambda"]
    assert found.first_order == close({"a": 0.2, "b": 0.8, "c": 0}, 0, 0.02)
    assert found.total_order == close(found.first_order, 0, 0.02)


def test_a_hypercube_and_scenarios():
    cube = sweep("ricker", "r=0.5:1.5", design="lhs", samples=10, analysis="equilibrium", seed=1)
    assert sorted(np.floor((cube.points["r"] - 0.5) * 10)) == list(range(10))
    table = sweep(
        "ricker",
        scenarios={"capacity": [5, None], "site": ["a", "b"]},
        analysis="simulate",
        options={"until": 100},
    )
    assert table.results["series.adult"] == close([5, 100])
    with pytest.raises(InputError, match="needs until"):
        sweep("ricker", "r=1,2", analysis="simulate")
    with pytest.raises(InputError, match="over 1,000,000"):
        sweep("ricker", ["r=1:2:2000", "capacity=1:2:2000"])


def test_sobol_indices_of_one_parameter_are_withheld():
    result = sweep("two_stage", "fertility=1:2", design="sobol", samples=2, seed=1)
    assert "one parameter" in result.undefined["sobol"]


def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch, run):
    analyze, seen, output = instar.analyze, [], tmp_path / "out.csv"

    @functools.wraps(analyze)
    def interrupted(model, **options):
        seen.append(model.parameters["fertility"])
        if len(seen) == 6:
            raise KeyboardInterrupt
        return analyze(model, **options)

    monkeypatch.setattr("instar.analysis.growth.analyze.analyze", interrupted)
    command = ("sweep", "two_stage", "--vary", "fertility=1:10:10", "--threads", 1, "-o", output)
    assert run(*command)[0] != 0
    with open(f"{output}.partial", "a") as file:
        file.write('\n[7, {"val')
    assert run(*command[:3], "fertility=1,2", *command[4:])[0] == 2
    assert run(*command)[0] == 0
    assert pd.read_csv(output)["R0"].tolist() == close(list(range(1, 11)))
    assert [seen.count(value) for value in range(1, 6)] == [1] * 5
    assert os.listdir(tmp_path) == ["out.csv"]


@pytest.mark.long
def test_a_cluster_gives_the_same_results_and_survives_a_death(tmp_path):
    distributed = pytest.importorskip("distributed")
    rows = {
        "stage": ["a", "a", "b", "b"],
        "fate": ["b", "dead", "b", "dead"],
        "count": [9, 9, 9, 9],
        "offspring": [0, 0, 3, 1],
    }
    questions = [
        lambda **where: instar.viability(
            "drought", until=30, replicates=5000, seed=1, **where
        ).abundance.mean.tolist(),
        lambda **where: (
            instar.viability(
                "drought",
                until=30,
                replicates=50,
                seed=1,
                uncertainty={"rain_sd": "uniform(0.3, 0.6)"},
                draws=3,
                **where,
            ).intervals
        ),
        lambda **where: instar.build(rows, newborn="a", bootstrap=30, seed=1, **where).intervals,
        lambda **where: instar.analyze_all(["thistle", "two_stage", "squirrel"], **where).to_json(),
    ]
    vary, kept = "q=3:9:60", tmp_path / "kept"
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        for question in questions:
            assert question() == question(scheduler=client)
        victim, done, killed = next(iter(client.run(os.getpid).values())), threading.Event(), []

        def kill():
            while not done.wait(0.01):
                if kept.exists() and (count := kept.read_text().count("values")) > 4:
                    os.kill(victim, signal.SIGTERM)
                    killed.append(count)
                    return

        threading.Thread(target=kill, daemon=True).start()
        result = sweep(
            "blowfly",
            vary,
            analysis="equilibrium",
            seed=1,
            checkpoint=kept,
            scheduler=cluster.scheduler_address,
        )
        done.set()
    assert killed[0] < 60
    assert (
        json.loads(result.to_json())
        == sweep("blowfly", vary, analysis="equilibrium", seed=1).to_dict()
    )


def test_a_scenario_that_changes_nothing_is_no_remark(tmp_path):
    path = tmp_path / "scenarios.csv"
    path.write_text("scenario,capacity\nlow,5\nbusiness as usual,\nNote: these are guesses\n")
    table = sweep("ricker", scenarios=path, analysis="simulate", options={"until": 100})
    assert table.results["series.adult"] == close([5, 100])
