"""What `check` says of actions, and how they are carried into steps."""

import numpy as np
import pytest
from helpers import close, codes, continuous
from replicate_values import replicate_values

import instar
from instar import InputError, Model

STILL = {"a": {"mortality": 0, "initial": 100}}
TIMES = pytest.mark.parametrize("time", ["discrete", "continuous"])


def managed(time, **action):
    stage = {"becomes": {"a": 0.5}} if time == "discrete" else {"mortality": 1}
    stages = {"a": stage | {"initial": 1}, "b": {"duration": 3}}
    rule = "update" if time == "discrete" else "change"
    variables = {"v": {"initial": 0, rule: 0}}
    words = {"parameters": {"p": 2}, "variables": variables, "actions": {"cull": action}}
    return Model(time=time, stages=stages, **words)


@TIMES
def test_check_prints_actions(time):
    model = managed(
        time,
        every="p",
        until=8,
        when="a > 3",
        remove={"a": 0.2, "b": "age / 3"},
        take={"a, b": "p + 1"},
        add={"b": {"count": 2, "age": 1}},
        limit={"a": 9},
        set={"v": "a"},
    )
    checked = instar.check(model)
    assert checked.equations[-7:] == [
        "cull, every p from t = p to 8, if a > 3:",
        "  a -> (1 - 0.2) * a",
        "  b -> total(b, 1 - age / 3)",
        "  a + b -> max(a + b - (p + 1), 0)",
        "  b -> b + 2 [age = 1]",
        "  a -> min(a, 9)",
        "  v -> a",
    ]
    if time == "continuous":
        assert checked.latex[-1] == r"\quad v \to a"


@TIMES
@pytest.mark.parametrize(
    ("action", "complaint"),
    [
        ({"at": 1, "remove": {"a": "p"}}, r"remove\.a: it is 2"),
        ({"at": 1, "when": "a > 1", "take": {"a": "-p"}}, r"take\.a: it is -2"),
        ({"at": 1, "add": {"a": "1 / (p - 2)"}}, r"add\.a: it is inf"),
        ({"at": 1, "limit": {"a": -1}}, r"limit\.a: it is -1"),
        ({"at": 1, "set": {"v": "log(-p)"}}, r"set\.v: it is not a number"),
        ({"at": [1, "-p"], "take": {"a": 1}}, "at: it has the time -2"),
        ({"every": "p - 2", "take": {"a": 1}}, "every: it is 0"),
        ({"every": 1, "start": 5, "until": 4, "take": {"a": 1}}, "start: it is 5"),
    ],
)
def test_check_refuses_what_is_always_impossible(time, action, complaint):
    with pytest.raises(InputError, match=rf"actions\.cull\.{complaint}"):
        instar.check(managed(time, **action))


@TIMES
def test_an_action_that_is_switched_off_is_not_checked(time):
    instar.check(managed(time, at=1, when="p != 2", take={"a": "-1 / (p - 2)"}))


@pytest.mark.parametrize(
    ("action", "complaint"),
    [
        ({"every": 1.5, "start": 0, "take": {"a": 1}}, r"t = 1\.5 falls between censuses"),
        ({"at": 1, "add": {"b": {"count": 1, "age": 7}}}, "no such age"),
        ({"at": 1, "remove": {"b": "age"}}, r"remove\.b: it is 2"),
    ],
)
def test_check_refuses_what_does_not_fit_the_steps(action, complaint):
    with pytest.raises(InputError, match=complaint):
        instar.check(managed("discrete", **action))


@pytest.mark.parametrize(
    ("timing", "times"),
    [
        ({"at": [0, 0.31, "p"]}, [0, 0.31, 2]),
        ({"every": 0.5}, 0.5 * np.arange(1, 21)),
        ({"every": 0.5, "start": 0.1, "until": 4.2}, 0.1 + 0.5 * np.arange(9)),
        ({"every": 0.35, "start": 0, "until": 6.99}, 0.35 * np.arange(20)),
        ({"every": "p / 7"}, 2 / 7 * np.arange(1, 36)),
    ],
)
def test_in_steps_each_census_has_seen_just_the_actions_before_it(timing, times, tmp_path):
    model = continuous(STILL, parameters={"p": 2}, actions={"x": {**timing, "take": {"a": 1}}})
    instar.convert(model, tmp_path / "steps.toml", step=0.25)
    run = instar.simulate(tmp_path / "steps.toml", 10)
    done = (np.array(times)[:, None] <= run.time + 1e-9).sum(axis=0)
    assert run.series["a"].tolist() == (100 - done).tolist()
    leaps = replicate_values(model, 10, 1, method="leap", every=1, step=0.25)
    assert leaps["a"][:, 0].tolist() == (100 - done[::4]).tolist()


def test_ages_and_conditions_are_carried_into_steps():
    stages = {"egg": {"duration": 10, "next": "a"}, "a": {"mortality": 0}}
    actions = {
        "lay": {"every": 1, "start": 0, "until": 3, "add": {"egg": {"count": 5, "age": 2}}},
        "cull": {"at": 4, "when": "total(egg, age > 4.5) == 10", "remove": {"egg": "age > 5.5"}},
    }
    model = continuous(stages, actions=actions)
    found = replicate_values(model, 12, 1, method="leap", every=1, step=0.25)
    assert found["a"][7:, 0].tolist() == [0, 0, 5, 10, 15, 15]


def test_times_that_share_a_step_are_kept_apart_or_reported():
    actions = {"stock": {"at": 1.1, "add": {"a": 5}}, "clear": {"at": 1.3, "remove": {"a": 1}}}
    model = continuous(STILL, actions=actions)
    leaps = {"individuals": True, "method": "leap", "every": 1}
    usual = instar.simulate(model, 2, **leaps)
    assert usual.series["a"].tolist() == [100, 100, 0]
    assert "actions_delayed" in codes(usual)
    assert "actions_merged" not in codes(usual)
    assert "actions_merged" in codes(instar.simulate(model, 2, step=1, **leaps))
    often = continuous(STILL, actions={"x": {"every": 0.9, "take": {"a": 1}}})
    with pytest.raises(InputError, match=r"actions\.x: it is due twice.*0\.9 or less"):
        instar.convert(often, step=1)


@pytest.mark.long
def test_pulses_in_steps_converge_at_first_order():
    stages = {"a": {"mortality": 1, "initial": 100}}
    model = continuous(stages, actions={"x": {"at": 1 / 3, "add": {"a": 50}}})
    exact = 100 * np.exp(-1) + 50 * np.exp(-2 / 3)

    def error(step):
        run = instar.simulate(instar.convert(model, step=step).model, 1)
        return run.series["a"][-1] - exact

    assert error(1 / 16) / error(1 / 64) == close(4, rel=0.03)
