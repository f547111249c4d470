"""A grouped model against matrices, closed forms and the same model written out by hand."""

import tomllib

import numpy as np
import pytest
from helpers import close

import instar
from instar.io.model_file import to_toml

PATCHES = {"patch": ["north", "south"]}
MOVES = [[0.7, 0.1], [0.2, 0.6]]


def grouped(stages, time="discrete", groups=PATCHES, **words):
    stages = {name: {"by": list(groups), **stage} for name, stage in stages.items()}
    return instar.Model(time=time, groups=groups, stages=stages, **words)


def last(model, until):
    return {name: values[-1] for name, values in instar.simulate(model, until).series.items()}


@pytest.mark.parametrize("count", [2, 5, 12])
def test_patches_grow_as_their_block_matrix(count):
    draw = np.random.default_rng(count)
    moves = draw.random((count, count)) * (draw.random((count, count)) < 0.6) / count
    births = draw.uniform(1, 4, count)
    stages = {
        "young": {"becomes": {"adult": {"rate": 0.5, "patch": "moves"}}},
        "adult": {"becomes": {"adult": 0.6}, "produces": {"young": "births[patch]"}},
    }
    groups = {"patch": [f"p{k}" for k in range(count)]}
    model = grouped(stages, groups=groups, parameters={"moves": moves, "births": births})

    def growth(moves):
        blocks = [[0 * moves, np.diag(births)], [0.5 * moves, 0.6 * np.eye(count)]]
        return np.abs(np.linalg.eigvals(np.block(blocks))).max()

    assert instar.analyze(model).lambda_ == close(growth(moves))
    row, column = np.argwhere(moves == 0)[0]
    moves[row, column] = 0.05
    assert instar.analyze(model, set={f"moves[p{row}][{column}]": 0.05}).lambda_ == close(
        growth(moves)
    )


def test_dispersers_keep_their_age_and_finish_in_the_patch_that_they_reach():
    young = {
        "duration": "[2, 3][patch]",
        "becomes": {"young": {"rate": 1, "patch": MOVES}},
        "next": "adult",
        "initial": {"count": 100, "patch": "north"},
    }
    model = grouped({"young": young, "adult": {}}, define={"fresh": "entries(young)"})
    second = np.linalg.matrix_power(MOVES, 2)[:, 0] * 100
    found = last(model, 2)
    assert (found["adult_north"], found["young_south"]) == close(tuple(second))
    assert found["young_north"] == found["adult_south"] == 0
    assert last(model, 1)["fresh"] == 0
    assert last(model, 3)["adult"] == close(second[1] * (0.1 + 0.6))


def test_shares_under_one_lose_the_rest_in_continuous_time():
    from scipy.linalg import expm

    animal = {"becomes": {"animal": {"rate": 0.5, "patch": MOVES}}, "initial": "[10, 3][patch]"}
    found = last(grouped({"animal": animal}, "continuous"), 4)
    exact = expm(4 * 0.5 * (np.array(MOVES) - np.eye(2))) @ [10, 3]
    assert (found["animal_north"], found["animal_south"]) == close(tuple(exact), rel=1e-6)


@pytest.mark.parametrize("local", ["total(moth, patch == self.patch)", "moth[patch]"])
def test_delayed_local_crowding_with_two_groups(local):
    eggs = {"rate": "q[patch] * exp(-lag(here, 1) / 50) * (sex == female)", "sex": [0.4, 0.6]}
    model = grouped(
        {"moth": {"produces": {"moth": eggs}, "initial": 5}},
        groups={**PATCHES, "sex": ["female", "male"]},
        parameters={"q": [4, 6]},
        define={"here": local},
    )
    females, totals = np.array([5.0, 5.0]), [np.array([10.0, 10.0])] * 2
    for _ in range(6):
        totals.append(females * [4, 6] * np.exp(-totals[-2] / 50))
        females = 0.4 * totals[-1]
    found = last(model, 6)
    assert found["moth_south_male"] == close(0.6 * totals[-1][1])
    assert found["moth"] == close(totals[-1].sum())


def test_a_variable_for_each_patch():
    food = {"by": "patch", "initial": "patch", "update": "food[patch] + grazer[patch]"}
    grazer = {"becomes": {"grazer": 1}, "initial": {"count": 8, "patch": [0.25, 0.75]}}
    found = last(grouped({"grazer": grazer}, variables={"food": food}), 3)
    assert (found["food_north"], found["food_south"]) == (6, 19)


def test_a_file_and_a_result_keep_the_groups():
    model = grouped(
        {"adult": {"becomes": {"adult": {"rate": "s", "patch": "moves"}}, "initial": 1}},
        parameters={"moves": MOVES, "s": 0.5},
        inputs={
            "rain": {"distribution": "normal(0, 1)", "by": "patch", "between": [[1, 0], [0, 1]]}
        },
        outcomes={"few": {"when": "adult[north] < 1", "lasting": 2}},
    )
    assert instar.Model(**tomllib.loads(to_toml(model))) == model
    result = instar.analyze(model, set={"moves[0][1]": 0.3})
    assert instar.load(result.to_dict()) == model.with_parameters({"moves[north][south]": 0.3})


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ({"rate": 1, "patch": "nort"}, "Did you mean 'north'"),
        ({"rate": 1, "patch": [0.5, 0.3, 0.1]}, "it has 3 shares, and patch has 2 levels"),
        ({"rate": 1, "patch": [[1, 0, 0], [0, 1, 0]]}, "it has 2 by 3 shares"),
        ({"rate": 0.1, "patch": [[0.7, 0], [0.4, 1]]}, "from north: the shares add up to 1.1"),
        ({"rate": 1, "patch": "female"}, "female is not a level of patch"),
        ({"rate": 1, "patch": "patch + 1"}, "2 is not a level of patch"),
        ("[0.1, 0.2, 0.3][patch]", "has 3 values where patch picks one"),
        ("patch == female", "patch is of the group patch, and female of sex"),
        ("sex", "there is no sex here"),
        ("rain", r"Write rain\[patch\]"),
    ],
)
def test_bad_use_is_refused_at_its_place(flow, message):
    with pytest.raises(instar.InputError, match=f"stages.adult.becomes.adult.*{message}"):
        instar.check(
            instar.Model(
                time="discrete",
                groups={**PATCHES, "sex": ["female", "male"]},
                inputs={"rain": {"distribution": "normal(0, 1)", "by": "patch"}},
                stages={"adult": {"by": "patch", "becomes": {"adult": flow}}},
            )
        )


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize(
    "words",
    [
        {"becomes": {"a": {"rate": 1, "patch": "site"}}},
        {"becomes": {"a": {"rate": 1, "patch": "floor(t)"}}},
        {"immigration": {"rate": 10, "patch": ["0.9 if t > 1 else 0.5", 0.5]}},
    ],
)
def test_a_level_or_shares_that_go_wrong_in_a_run_are_refused(words, time):
    model = grouped({"a": {**words, "initial": 10}}, time, parameters={"site": 2})
    with pytest.raises(instar.InputError, match=r"stages\.a.*not a number"):
        instar.simulate(model, 4)
