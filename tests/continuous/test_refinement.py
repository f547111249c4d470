"""How ages and sizes reach their accuracy without needless work, and without false failures."""

import numpy as np
import pytest
from helpers import close, continuous
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import instar
from instar import ComputationError, InputError, simulate
from instar.continuous.failures import stuck
from instar.continuous.transport.ladder import Ladder
from instar.continuous.transport.problem import problem_of
from instar.continuous.transport.refinement import _between_steps
from instar.continuous.transport.run import Resolution, Run
from instar.evaluation.evaluate import parameter_values

pytestmark = pytest.mark.long


def assert_covered(result, name, exact, rtol=1e-4):
    error = result.error["series"][name]
    assert np.abs(result.series[name] - exact).max() <= error <= rtol * np.max(exact)


def one_run(model, times, resolution, method=None):
    run = Run(problem_of(model, parameter_values(model), times[-1], method), times, resolution)
    return run.solve(lambda _: None), run


@pytest.fixture
def runs_made(monkeypatch):
    made = []
    solve = Run.solve

    def noting(run, *arguments):
        made.append(run)
        return solve(run, *arguments)

    monkeypatch.setattr(Run, "solve", noting)
    return made


HATCHING = continuous(
    {
        "egg": {
            "duration": 2,
            "next": {"young": {"rate": 1, "size": "uniform(1, 1.5)"}},
            "initial": 20,
        },
        "young": {"state": {"size": [1, 3]}, "growth": {"size": 1}, "next": "adult"},
        "adult": {"mortality": 0.3},
    },
    variables={"waste": {"initial": 0, "change": "adult - waste"}},
)


def waste(time):
    """Adults emerge evenly from 3.5 to 4."""

    def from_one(emerged):
        return (np.exp(-0.3 * (time - emerged)) - np.exp(emerged - time)) / 0.7

    return 40 * quad(from_one, 3.5, np.clip(time, 3.5, 4))[0]


def test_a_pulse_hatches_into_a_distribution():
    result = simulate(HATCHING, 6)
    assert result.method == "ebt"
    assert_covered(result, "waste", [waste(time) for time in result.time])


@pytest.mark.parametrize("level", [3, 4])
def test_a_variable_fed_by_an_empty_stage_does_not_blow_up(level):
    series, _ = one_run(HATCHING, np.linspace(0, 6, 301), Resolution.at(level), "grid")
    assert series["waste"][-1] == close(waste(6), 1e-3)


def test_steps_that_shrink_among_ordinary_numbers_are_no_blow_up():
    stage = {"state": {"z": [0, 9]}, "growth": {"z": 1}, "initial": {"count": 1, "z": 0}}
    model = continuous({"a": stage}, variables={"v": {"initial": 1, "change": "1e13 * (0.5 - v)"}})
    with pytest.raises(ComputationError, match=r"variables.v.*numbers are ordinary"):
        simulate(model, 3, method="ebt")


def test_a_result_stands_without_its_error_if_a_finer_run_gets_stuck(monkeypatch):
    solve = Run.solve

    def failing(run, *arguments):
        if run.resolution.level < 4:
            return solve(run, *arguments)
        run.is_stuck = True
        raise stuck(run.problem.model, "roach", 1.0)

    monkeypatch.setattr(Run, "solve", failing)
    result = simulate("fish", 500)
    assert result.series["predator"][-1] == close(1.36532e-4, 0.02)
    assert not (result.error or {}).get("series")


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(2, 1)", stats.norm(2, 1)),
        ("lognormal(0.3, 0.4)", stats.lognorm(0.4, scale=np.exp(0.3))),
    ],
)
def test_cohorts_enter_in_a_distribution_of_frailty(text, law):
    """What is drawn beyond the range starts at its end, and the rate jumps within it."""
    stage = {
        "state": {"a": [0, 9], "z": [0.5, 4]},
        "growth": {"a": 1},
        "mortality": "0.2 * z + (0.5 if z > 1.7 else 0)",
        "immigration": {"rate": 3, "a": 0, "z": text},
    }
    result = simulate(continuous({"n": stage}), 4, every=1)

    def exact(time):
        def alive(z):
            mortality = 0.2 * z + 0.5 * (z > 1.7)
            return -3 * np.expm1(-mortality * time) / mortality

        inside = quad(lambda z: law.pdf(z) * alive(z), 0.5, 4, points=[1.7])[0]
        return inside + law.cdf(0.5) * alive(0.5) + law.sf(4) * alive(4)

    assert result.method == "ebt"
    assert_covered(result, "n", [exact(time) for time in result.time])


def test_some_are_drawn_beyond_the_end_and_leave_at_once():
    stage = {"state": {"z": [0, 2]}, "growth": {"z": 1}, "next": "old"}
    stage["immigration"] = {"rate": 1, "z": "exponential(mean=0.5)"}
    model = continuous({"n": stage, "old": {}})
    result = simulate(model, 2, every=1)
    assert result.method == "ebt"
    assert_covered(result, "old", np.exp(-4) * np.expm1(2 * result.time) / 2)


@pytest.mark.parametrize(("size", "growth"), [(2, 1), (3, 1), (-1, -1)])
@pytest.mark.parametrize("comes_from_a_stage", [False, True])
def test_those_who_pass_straight_through_are_followed_to_second_order(
    size, growth, comes_from_a_stage
):
    """They neither die nor breed on the way, so the old obey dN/dt = t - N."""
    passing = {"state": {"z": [0, 2]}, "growth": {"z": growth}, "next": "old"}
    passing |= {"mortality": 3, "produces": {"old": 5}}
    stages = {"n": passing, "old": {"mortality": 1}}
    if comes_from_a_stage:
        stages["egg"] = {"duration": 1, "next": {"n": {"z": size}}, "immigration": "t"}
    else:
        passing["immigration"] = {"rate": "t", "z": size}
    flowing = 3 - comes_from_a_stage
    exact = flowing - 1 + np.exp(-flowing)
    errors = []
    for level in (2, 4):
        series, _ = one_run(continuous(stages), np.array([0.0, 3.0]), Resolution.at(level))
        errors.append(abs(series["old"][-1] - exact) + abs(series["n"][-1]))
    assert errors[1] < min(errors[0] / 12, 1e-4)


def test_merged_cohorts_do_not_reach_back_across_a_jump():
    """Past the jump they merge more freely, which costs no accuracy."""
    stage = {"state": {"a": [0, 12]}, "growth": {"a": 1}, "mortality": "0.5 * (a > 4.1)"}
    stage["initial"] = {"density": "exp(-2 * (a - 3) ** 2)"}

    def alive(age):
        return np.exp(-2 * (age - 3) ** 2 - 0.5 * np.clip(age - 1.1, 0, 3))

    exact = quad(alive, 0, 9, points=[1.1, 4.1], epsabs=1e-13)[0]
    series, _ = one_run(continuous({"n": stage}), np.array([0.0, 3.0]), Resolution.at(5))
    assert series["n"][-1] == pytest.approx(exact, abs=1e-7)


def test_cycles_are_read_from_the_steps_of_the_run(runs_made):
    """With a lifespan of 1, the number alive is the integral of the last unit of arrivals."""
    stage = {
        "state": {"a": [0, 1]},
        "growth": {"a": 1},
        "immigration": {"rate": "2 + sin(t)", "a": 0},
    }
    result = simulate(continuous({"n": stage}), 100, method="ebt")
    runs = len(runs_made)
    cycle = result.cycles["n"]
    assert len(runs_made) == runs
    assert cycle.period == close(2 * np.pi, 1e-4)
    assert (cycle.min, cycle.max) == close(2 + 2 * np.sin(0.5) * np.array([-1, 1]), 1e-4)


def test_cohorts_enter_at_a_choice_of_sizes():
    stage = {"state": {"z": [0, 4]}, "growth": {"z": 1}, "next": "old"}
    stage["immigration"] = {"rate": 4, "z": "choice([1, 2.5], [3, 1])"}
    result = simulate(continuous({"n": stage, "old": {}}), 5, every=1)
    assert result.method == "ebt"
    assert_covered(result, "old", [0, 0, 0.5, 1.5, 5.5, 9.5])


def test_a_pulse_that_cohorts_could_not_pass_on_is_left_to_the_grid():
    document = HATCHING.to_dict()
    document["stages"]["adult"]["mortality"] = "0.01 * entries(young)"
    model = instar.Model(**document)
    assert problem_of(model, parameter_values(model), 6, None).method.name == "GRID"


def test_cohorts_refuse_two_drawn_traits():
    arrival = {"rate": 1, "y": "uniform(0, 1)", "z": "uniform(0, 1)"}
    stage = {"state": {"y": [0, 1], "z": [0, 1]}, "immigration": arrival}
    with pytest.raises(InputError, match="of two traits"):
        simulate(continuous({"n": stage}), 1, method="ebt")


def test_finer_runs_stop_once_the_rest_is_accurate(runs_made):
    result = simulate("mussel_patches", 12, every=0.1)

    def gaps(time):
        return quad(lambda a: 20 * (1 - a / 8) * np.exp(-0.1 * a**2), 0, min(time, 8))[0]

    exact = np.array([gaps(time) for time in result.time])
    assert_covered(result, "gap", exact)
    assert result.series["gap"] == close(exact, 1e-4)
    assert runs_made[-1].solver.course.status.time < 12
    areas = result.to_xarray().gap_by_state[-1].sum("gap_a").values
    assert areas.sum() * (10 / 64) * (4 / 64) == close(exact[-1], 1e-2)


def test_cohorts_are_thinned_however_many_steps_lie_between_closings():
    stage = {"duration": 1, "immigration": 1, "mortality": "0.1 * age"}
    for outputs in (2, 4, 8):  # to each cohort
        times = np.linspace(0, 16, 256 * outputs + 1)
        _, run = one_run(continuous({"a": stage}), times, Resolution.at(0))
        assert run.solver.train.counts[0] < 25


def test_growth_under_spraying_agrees_with_the_renewal_equation():
    period = 11.6
    stage = {
        "state": {"a": [0, 200]},
        "growth": {"a": 1},
        "mortality": "0.00095 * exp(0.0581 * a) + (20 * exp(-2 * (t % 11.6)) if a < 11 else 0)",
        "produces": {"fly": {"rate": "47 * exp(-0.04 * (a - 11)) if a >= 11 else 0", "a": 0}},
        "initial": {"count": 1, "a": 0},
    }
    result = instar.analyze(continuous({"fly": stage}), cycle=period)

    def sprayed(time):
        return 10 * (time // period * -np.expm1(-2 * period) - np.expm1(-2 * (time % period)))

    def rate_on(points):
        """Births at evenly spaced phases, with the trapezium rule over the parents' ages."""
        step = period / points
        phases = step * np.arange(points)
        lags = np.arange(round(11 / step), round(200 / step))
        ages = step * lags
        young = 47 * np.exp(-0.04 * (ages - 11) - 0.00095 * np.expm1(0.0581 * ages) / 0.0581)
        young[0] /= 2
        escaping = np.exp(sprayed(phases) - sprayed(phases + 11))

        def renewal(rate):
            by_lag = np.bincount(lags % points, step * young * np.exp(-rate * ages), points)
            births = np.ones(points)
            for _ in range(100):
                parents = np.fft.rfft(escaping * births / births.sum())
                births = np.fft.irfft(np.fft.rfft(by_lag) * parents, points)
            return births.sum() - 1

        return brentq(renewal, -0.1, 0.1)

    exact = (4 * rate_on(4640) - rate_on(2320)) / 3
    assert abs(result.r - exact) <= result.error["r"] < 2e-5


def test_a_series_between_uneven_steps_follows_a_parabola_and_does_not_ring_at_a_jump():
    steps = np.cumsum(np.random.default_rng(0).uniform(0.01, 1, 20))
    times = np.linspace(steps[0], steps[-1], 300)
    assert _between_steps(times, steps, (steps - 5) ** 2) == pytest.approx((times - 5) ** 2)
    rising = _between_steps(times, steps, (steps > 5) * 1.0)
    assert (rising.min(), rising.max()) == (0, 1)


def test_a_first_run_whose_cohorts_make_false_booms_is_given_up(runs_made):
    fish = instar.example("fish")
    problem = problem_of(fish, parameter_values(fish), 20_000, None)
    ladder = Ladder(problem, np.linspace(0, 20_000, 21), 1e-4)
    next(iter(ladder))
    assert runs_made[0].solver.course.status.time < 20_000
    assert len(ladder.results) == 2


def sprayed(spray, juvenile):
    """A spray that hits all stages alike lowers r by exactly its mean."""
    birth = {"rate": 2, **dict.fromkeys(juvenile.get("state", ()), 0)}
    stages = {
        "young": {**juvenile, "mortality": f"0.05 + {spray}", "next": "adult"},
        "adult": {"mortality": f"0.1 + {spray}", "produces": {"young": birth}, "initial": 1},
    }
    return continuous(stages)


GROWING = {"state": {"x": [0, 12.3]}, "growth": {"x": 1}}


@pytest.mark.parametrize(
    ("juvenile", "strength", "length", "period"),
    [
        pytest.param(GROWING, 30, 0.05, 14, id="brief steps are not sliding"),
        pytest.param(GROWING, 2, 1, 365, id="numbers over 1e50", marks=pytest.mark.long),
        pytest.param({"duration": 12.3}, 40, 1, 14, id="too few cycles to settle"),
    ],
)
def test_the_error_of_growth_covers_any_spray(juvenile, strength, length, period):
    spray = f"{strength} * (t % {period} > 3) * (t % {period} < {3 + length})"
    result = instar.analyze(sprayed(spray, juvenile), cycle=period)
    unsprayed = brentq(lambda r: 2 * np.exp(-(r + 0.05) * 12.3) - r - 0.1, 0, 1, xtol=1e-14)
    assert abs(result.r - unsprayed + strength * length / period) <= result.error["r"] < 2e-4


@pytest.mark.parametrize("start", [1e-70, 1e70])
def test_cohorts_do_not_depend_on_the_scale_of_the_numbers(start):
    def adults(founders):
        young = {**GROWING, "next": "adult", "initial": {"count": founders, "x": 1}}
        stages = {"young": young, "adult": {"produces": {"young": {"rate": 0.3, "x": 0}}}}
        return instar.simulate(continuous(stages), 40, rtol=1e-3).series["adult"] / founders

    assert adults(start) == close(adults(1), 1e-9)


def test_a_grid_is_extrapolated_at_order_one_where_some_pass_straight_through():
    arrivals = {"rate": 10, "x": "normal(5, 2)"}
    young = {
        "state": {"x": [0, 10]},
        "growth": {"x": 1.3},
        "immigration": arrivals,
        "next": "adult",
    }
    run = instar.simulate(continuous({"young": young, "adult": {}}), 6, every=0.5, method="grid")
    exact = [10 * quad(lambda s: norm.sf(10 - 1.3 * s, 5, 2), 0, t)[0] for t in run.time]
    assert np.abs(run.series["adult"] - exact).max() <= run.error["series"]["adult"] < 2e-3
