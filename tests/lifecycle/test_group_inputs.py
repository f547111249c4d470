"""Tables, records, correlations and shares that are given by level."""

import numpy as np
import pandas as pd
import pytest
from helpers import close

import instar
from instar.environment.climate import Climate
from instar.environment.weather import Weather
from instar.io.load import load_plain

FILE = """format = 1
time = "discrete"
groups.patch = ["north", "south"]
parameters.moves = { file = "moves.csv" }
parameters.room = { file = "sites.csv", column = "room" }
inputs.rain = { file = "rain.csv", by = "patch" }
[stages.adult]
by = "patch"
becomes.adult = { rate = "rain[patch]", patch = "moves" }
initial = "room[patch]"
"""


def model(count=3, adult=None, **words):
    groups = {"patch": [f"p{k}" for k in range(count)]}
    stages = {"adult": {"by": "patch", **(adult or {})}}
    return instar.Model(time="discrete", groups=groups, stages=stages, **words)


def rain(between, **words):
    return {"distribution": "lognormal(0, 0.5)", "by": "patch", "between": between, **words}


def test_tables_go_by_the_names_of_their_rows_and_columns(tmp_path):
    (tmp_path / "moves.csv").write_text(",south,north\nsouth,0.6,0.2\nnorth,0.1,0.7\n")
    (tmp_path / "sites.csv").write_text("site,area,room\nsouth,3,20\nnorth,4,10\n")
    (tmp_path / "rain.csv").write_text("south,rain_north\n0.5,0.9\n0.4,0.8\n")
    (path := tmp_path / "model.toml").write_text(FILE)
    moves = np.array([[0.7, 0.1], [0.2, 0.6]])
    run = instar.simulate(path, 2)
    wanted = moves @ ([0.8, 0.4] * (moves @ [9, 10]))
    assert [run.series.adult_north[-1], run.series.adult_south[-1]] == close(wanted)
    assert instar.load(run.to_dict()) == instar.load(path)

    (tmp_path / "moves.csv").write_text("to,south,nort\nsouth,0.6,0.2\nnorth,0.1,0.7\n")
    with pytest.raises(instar.InputError, match=r"moves.csv.*columns \(nort\)"):
        instar.load(path)


def test_a_frame_goes_by_its_labels():
    frame = pd.DataFrame([[1, 2], [3, 4]], index=["p1", "p0"], columns=["p1", "p0"])
    assert model(2, parameters={"near": frame}).parameters["near"] == ((4, 3), (2, 1))


@pytest.mark.parametrize(
    ("between", "message"),
    [
        ([[1, 0.5, 0], [0.2, 1, 0], [0, 0, 1]], "both 0.5 and 0.2"),
        ([[1, 0, 0], [0, 2, 0], [0, 0, 1]], "of 2 with itself"),
        ([[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]], "cannot all hold"),
        (-0.6, "from -0.5 to 1"),
    ],
)
@pytest.mark.parametrize("is_named", [False, True])
def test_impossible_correlations_are_refused(between, message, is_named):
    inputs = {"rain": rain("near" if is_named else between)}
    with pytest.raises(instar.InputError, match=f"inputs.rain.between.*{message}"):
        instar.load(model(inputs=inputs, parameters={"near": between}))


@pytest.mark.parametrize("place", ["initial", "immigration", "add"])
def test_shares_over_one_are_refused_when_read(place):
    flow = {"rate" if place == "immigration" else "count": 5, "patch": [0.5, 0.4, 0.3]}
    release = {"release": {"at": [1], "add": {"adult": flow}}}
    words = {"actions": release} if place == "add" else {"adult": {place: flow}}
    with pytest.raises(instar.InputError, match=f"{place}.*add up to 1.2"):
        instar.load(model(**words))


def test_common_factors_give_the_weather_of_the_whole_matrix():
    inputs = {"rain": rain(0.4, autocorrelation=0.5), "heat": rain(-0.05)}
    climate = Climate(load_plain(model(10, inputs=inputs)))
    assert len(climate.common_factors) == 2
    quick = Weather(climate, 1, 0, 20_000).draw(3)
    assert np.corrcoef(quick["rain_p2"][2], quick["rain_p7"][2])[0, 1] == close(0.4, rel=0.08)
    climate.common_factors = None
    for name, values in Weather(climate, 1, 0, 20_000).draw(3).items():
        np.testing.assert_allclose(quick[name], values, rtol=1e-9)
