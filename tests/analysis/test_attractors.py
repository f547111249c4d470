"""The attractors of `bifurcate`, and their budget of work."""

import math

import pytest
from helpers import close, codes, message
from scipy.optimize import brentq

import instar
from instar import InputError, bifurcate, simulate

pytestmark = pytest.mark.long


def test_they_can_be_skipped(run):
    status, result, _ = run(
        "bifurcate", "ricker", "--vary", "r=1:2.1", "--points", "5", "--attractors", "0", "--json"
    )
    assert (status, result["attractor"]) == (0, None)
    assert "skipped" in result["undefined"]["attractor"]
    assert result["points"][0]["value"] == close(2)
    with pytest.raises(InputError, match="attractors"):
        bifurcate("ricker", "r=1:3", attractors=-1)


def test_what_the_budget_does_not_cover_is_left_out_and_named():
    some, again = (bifurcate("ricker", "r=2.1:2.5", points=5, attractors=0.1) for _ in range(2))
    assert 0 < len(some.attractor) < 41
    assert some.to_dict() == again.to_dict()
    named = message(some, "attractor_cut").split("r = ")[1].split(". ")[0].split(", ")
    given = [f"{run.value:.4g}" for run in some.attractor]
    assert sorted(map(float, named + given)) == close([2.1 + k / 100 for k in range(41)])
    for run in some.attractor:
        # The two points of the cycle have the capacity as their mean.
        def excess(x, r=run.value):
            return x * (1 + math.exp(r * (1 - x))) - 2

        assert run["min"]["adult"] == close(100 * brentq(excess, 0.01, 0.99))


def test_with_no_run_finished_the_key_is_withheld():
    result = bifurcate("ricker", "r=2.1:2.5", points=5, attractors=1e-6)
    assert result.attractor is None
    assert "no run" in result.undefined["attractor"]
    assert codes(result) == ["attractor_cut"]


@pytest.mark.parametrize("name", ["delays", "cohorts"])
def test_the_stated_error_covers_an_accurate_run(name):
    """The same blowflies, once with a trait that sends them to the solver for cohorts."""
    words = instar.example("blowfly").to_dict()
    if name == "cohorts":
        words["stages"]["juvenile"] = {
            "state": {"days": [0, 15.6]},
            "growth": {"days": 1},
            "next": "adult",
            "mortality": "-log(juvenile_survival) * 2 * days / tau ** 2",
        }
        words["stages"]["adult"]["produces"]["juvenile"] = {
            "rate": "q * exp(-adult / crowding)",
            "days": 0,
        }
    found = bifurcate(instar.Model(**words), "q=1:3.5", points=5).attractor[-1]
    series = "adult"
    exact = simulate("blowfly", found.until, set={"q": found.value}).cycles[series]
    allowed = found.relative_error + 1e-4  # for the accurate run's own
    extremes = [found["min"][series], found["max"][series]]
    spread = exact["max"] - exact["min"]
    assert extremes == close([exact["min"], exact["max"]], abs=allowed * spread)
    assert found.period[series] == close(exact.period, allowed)


def test_fish_finish_with_every_attractor_given_or_named():
    result = bifurcate("fish", "productivity=1e-6:4e-4")
    assert close(0.0002536023, abs=1e-10) in [point.value for point in result.points]
    assert result.attractor[0].period["roach"] == close(363.5, 1e-2)
    assert "0.0004" in message(result, "attractor_cut")
