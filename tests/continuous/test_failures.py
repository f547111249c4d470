"""Messages name a lag by where the user wrote it."""

import pytest

import instar
from instar.continuous.delay.balance import Balance
from instar.continuous.failures import blow_up, stuck

LAGGED = """
format = 1
time = "continuous"

[define]
crowding = "2 * past"
past = "lag(adult, 1)"

[variables.food]
initial = 1
change = "lag(adult, 2) - food"

[stages.adult]
initial = 1
mortality = "crowding + lag(food, 3)"
produces.adult = 2
"""


@pytest.mark.parametrize("failure", [stuck, blow_up])
def test_a_run_that_fails_in_a_lag_gives_its_place(failure, write):
    model = instar.load(write(LAGGED, "model.toml"))
    balance = Balance(model)
    places = [failure(model, name, 5).place.removesuffix(" at t = 5") for name in balance.names]
    assert places[:2] == ["stages.adult", "variables.food"]
    by_length = {
        lag.args[1].value: place for lag, place in zip(balance.lags, places[2:], strict=True)
    }
    assert by_length == {
        1: "lag() in define.past",
        2: "lag() in variables.food.change",
        3: "lag() in stages.adult.mortality",
    }


def test_a_conserved_sum_gives_the_place_of_its_lag(write):
    text = LAGGED.replace("lag(adult, 2) - food", "adult - lag(adult, 2)")
    result = instar.equilibrium(write(text, "model.toml"))
    [message] = [notice.message for notice in result.warnings if notice.code == "conserved"]
    assert "food, the past of lag() in variables.food.change" in message
