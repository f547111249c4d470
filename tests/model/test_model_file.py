import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import close, codes, discrete, values

import instar
from instar import InputError

EXAMPLES = [example.name for example in instar.examples().examples]
HEAD = 'format = 1\ntime = "discrete"\n'
EVERYTHING = """format = 1
time = "continuous"
name = "quotes \\" and \\\\ and \\n"
[parameters]
beta = 2
table = [1, 2.5]
[inputs]
a = { distribution = "normal(0, 1)", autocorrelation = 0.5, correlation.b = 0.2, every = 7 }
b = "gamma(shape=2, rate=3)"
c = { values = [0, 1], transitions = [[0.9, 0.5], [0.1, 0.5]] }
d = { values = [1, 2], times = [0, 5], order = "cycle" }
[variables.food]
initial = 1
change = "a + b + c + d - deaths(egg)"
[stages.egg]
duration = "gamma(mean=3, sd=1)"
next.fish = { rate = 0.5, age_ = 0, z = "uniform(1, 2)" }
next."odd name" = 0.5
initial = [{ count = 2, progress = 0.5 }, 3]
[stages."odd name"]
[stages.fish]
state = { age_ = [0, inf], z = [0, 9] }
growth = { age_ = 1, z = "food" }
diffusion.z = 0.1
mortality = "total(fish, z > self.z) + density(fish) + lag(food, 2)"
produces.egg = { rate = "beta * table[1]", litter = { dispersion = 2 } }
events.split = { rate = 0.1, clones.fish = { rate = 2, age_ = 0, z = "z / 2" }, becomes = "egg" }
immigration = { rate = 1, age_ = 0, z = 1 }
initial = { density = "exp(-age_)" }
"""


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_round_trips(name, tmp_path):
    model = instar.example(name)
    for ending in ("toml", "json"):
        instar.convert(model, tmp_path / f"copy.{ending}")
        assert instar.load(tmp_path / f"copy.{ending}") == model


def test_every_key_round_trips(write):
    model = instar.load(write(EVERYTHING, "a.toml"))
    assert instar.load(write(instar.convert(model).text, "b.toml")) == model
    assert model.stages["fish"].to_dict()["state"]["z"] == [0, 9]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('time = "discrete"\n[stages.a]', "'format' is missing"),
        ('format = 2\nnovelty = 1\ntime = "discrete"', "upgrade Instar"),
        (HEAD, "stages: the model has none"),
        (HEAD + "[stages.a]\nbecome.a = 1",
        r"stages.a.become: unknown key. Did you mean 'becomes'"),
        (HEAD + "[stages.a]\nbecomes.b = 1", "stages.a.becomes.b: there is no stage"),
        (HEAD + "[stages.a]\nbecomes.a = 'survivl'\n[parameters]\nsurvival = 1", "mean 'survival'"),
        (HEAD + "[stages.a]\nbecomes.a = true", "expected a number"),
        (HEAD + "[stages.a]\nbecomes.a = nan", "finite"),
        (HEAD + "[stages.a]\nbecomes.a = { rate = 1, litter = 'exact' }", "only births"),
        (HEAD + "[stages.a]\nproduces.a = { rate = 1, z = 2 }", "produces.a.z: unknown key"),
        (HEAD + "[stages.a]\nstate.z = [0, 1]\nproduces.a = 1", "have no z"),
        (HEAD + "[stages.a]\nmortality = 1", "no meaning in discrete time"),
        (HEAD + "[stages.a]\nnext = 'a'", "never ends"),
        (HEAD + "[stages.a]\nages = [3, 1]", "stages.a.ages"),
        (HEAD + "[stages.a]\nages = [0, 1e12]", "stages.a.ages"),
        (HEAD + "[stages.a]\nages = [0, 1]\nduration = 2", "already has ages"),
        (HEAD + "[stages.a]\nduration = 'a'", "must be constant"),
        (HEAD + "[stages.a]\nduration = 2.5", "whole steps"),
        (HEAD + "[stages.a]\ninitial = -1", "stages.a.initial"),
        (HEAD + "[stages.a]\nbecomes.a = -0.1", "cannot be negative"),
        (HEAD + "[stages.a]\nbecomes.a = 0.7\nevents.e = { rate = 0.7 }", "add up to 1.4"),
        (HEAD + "[stages.a]\nages = [0, 3]\nbecomes.a = 'p[age]'\n[parameters]\np = [1, 1]",
        "at age 2.*Arrays"),
        (HEAD + "[stages.a]\n[parameters]\na = 1", "already used"),
        (HEAD + "[stages.a]\n[parameters]\nt = 1", "word of the model language"),
        (HEAD + "[stages.a]\n[parameters]\nrate = 1", "word of the model language"),
        (HEAD + "[stages.a]\n[define]\nx = 'y'\ny = 'x'", "defined through itself"),
        (HEAD + "[stages.a]\n[define]\nx = 'nope'", "define.x: unknown name"),
        (HEAD + "[stages.a]\n[variables.v]\nchange = 1", "has update"),
        (HEAD + "[stages.a]\n[inputs]\ns = 'beta(mean=0.9, sd=0.4)'", "no beta distribution"),
        (HEAD + "[stages.a]\n[inputs]\ns = { values = [0, 1], transitions = [[0.9, 0.1], [0.5, "
        "0.5]] }", "Columns are"),
        (HEAD + "[stages.a]\n[functions]\nf = 'os.system'", "cannot hold code"),
        (HEAD + "[stages.a\n", "line 3"),
    ],
)  # fmt: skip
def test_invalid_files_are_refused_with_place_and_remedy(text, complaint, write):
    with pytest.raises(InputError, match=complaint):
        instar.check(write(text, "model.toml"))


def test_models_are_immutable():
    model = instar.example("two_stage")
    changed = model.with_parameters(fertility=3)
    assert (model.parameters["fertility"], changed.parameters["fertility"]) == (2, 3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.step = 2
    with pytest.raises(TypeError):
        model.parameters["fertility"] = 1
    with pytest.raises(InputError, match="Did you mean 'fertility'"):
        model.with_parameters(fertilty=3)


def test_python_uses_the_words_of_the_file():
    model = instar.Model(
        name="Juveniles and adults", time="discrete", time_unit="year",
        parameters={"juvenile_survival": 0.5, "adult_survival": 0.5, "fertility": 2},
        stages={
            "juvenile": instar.Stage(becomes={"adult": "juvenile_survival"}),
            "adult": instar.Stage(becomes={"adult": "adult_survival"},
            produces={"juvenile": "fertility"}, initial=10),
        },
    )  # fmt: skip
    assert model == instar.example("two_stage")


@pytest.mark.parametrize(
    "kind", [list, np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix, pd.DataFrame]
)
def test_matrices_come_in_any_container(kind):
    survival, births = kind([[0, 0], [0.5, 0.5]]), kind([[0, 2], [0, 0]])
    assert close(2) == instar.analyze(instar.from_matrix(survival=survival, reproduction=births)).R0


def test_labelled_frames_are_matched_by_name():
    survival = pd.DataFrame([[0, 0], [0.5, 0.5]], index=["j", "a"], columns=["j", "a"])
    births = pd.DataFrame([[0, 0], [2, 0]], index=["a", "j"], columns=["a", "j"])
    result = instar.analyze(instar.from_matrix(survival=survival, reproduction=births))
    assert (result.R0, list(result.stable_distribution)) == (close(2), ["j", "a"])


@pytest.mark.parametrize(
    "matrix", [[[1, 2]], [[1, 2], [3]], [[-1]], [[np.nan]], [[np.inf]], [], [["a"]], [[1j]]]
)
def test_bad_matrices_are_refused(matrix):
    with pytest.raises(InputError):
        instar.from_matrix(matrix)


def test_a_set_of_matrices_is_analysed_at_its_mean():
    matrices = np.array([[[0, 2], [0.5, 0.5]], [[0, 1], [0.2, 0.9]]])
    for options, weights in (({}, [1, 1]), ({"weights": [3, 1]}, [3, 1]),
                             ({"transitions": [[0.9, 0.5], [0.1, 0.5]]}, [5, 1])):  # fmt: skip
        result = instar.analyze(instar.from_matrices(matrices, **options))
        assert result.matrix == close(np.average(matrices, 0, weights))
        assert "mean_inputs" in codes(result)
    seasons = instar.simulate(instar.from_matrices(matrices, order="cycle", initial=[1, 2]), 2)
    assert [series[-1] for series in values(seasons.series)] == close(
        matrices[1] @ matrices[0] @ [1, 2]
    )


def test_a_record_is_read_into_the_model(write):
    write("Rainfall\nyear;rain\n2001;1,5\n2002;2\n2003;4\n", "rain.csv")
    text = HEAD + "[inputs]\nrain = { file = 'rain.csv', column = 'rain', rows = [1, 2] }\n"
    model = instar.load(write(text + "[stages.a]\nproduces.a = 'rain'\ninitial = 1", "m.toml"))
    assert instar.simulate(instar.Model(**model.to_dict()), 2).series["a"].tolist() == [1, 1.5, 3]
    with pytest.raises(InputError, match="no value for t = 2"):
        instar.simulate(model, 3)


def test_check_points_out_oddities():
    model = discrete({"a": {"duration": 2, "next": "b"}, "b": {}}, parameters={"spare": 1})
    assert {"unused", "never_entered", "no_survival"} <= set(codes(instar.check(model)))
    assert instar.check("two_stage").equations == [
        "juvenile' = fertility * adult",
        "adult' = juvenile_survival * juvenile + adult_survival * adult",
    ]
