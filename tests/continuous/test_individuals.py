"""Exact events, against closed forms: means, variances and chances of extinction."""

import numpy as np
import pytest
from helpers import close, codes, continuous, message
from scipy import integrate, optimize, stats

from instar import InputError, simulate, viability
from instar.continuous.individuals import replicates
from instar.continuous.individuals.replicates import EventReplicates
from instar.errors import ComputationError
from instar.numerics.runs import Watch

SIGMAS = 4


def runs_of(model, until, count=1, every=None, seed=1):
    """Each series, by replicate and time."""
    result = simulate(
        model, until, every=every or until, individuals=True, replicates=count, seed=seed, threads=1
    )
    return {name: own.values for name, own in result.to_xarray().items()}


def assert_mean(values, expected):
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    assert np.all(np.abs(values.mean(axis=0) - expected) <= SIGMAS * error + 1e-9)


def assert_variance(values, expected):
    assert_mean((values - values.mean(axis=0)) ** 2, expected)


def assert_share(found, count, chance):
    """Of independent individuals."""
    error = np.sqrt(chance * (1 - chance) / count)
    assert np.all(np.abs(found / count - chance) <= SIGMAS * error + 1e-9)


def watched(model, until, count, **watch):
    counted = watch.pop("counted", [True] * len(model.stages))
    watch = Watch(np.array(counted), **{"threshold": 0.0, "series": False} | watch)
    return EventReplicates(model, np.linspace(0, until, 5), watch, 1, {}).run(0, count)


# Rates that change between events


@pytest.mark.parametrize(
    ("mortality", "hazard"),
    [
        ("1 + sin(3 * t)", 2 + (1 - np.cos(6)) / 3),
        ("interp(t, [0, 2], [0.5, 1])", 1.5),
        ("500 * (t > 1.3) * (t < 1.302)", 1),
        ("50 * logistic(2000 * (t - 1.3)) * logistic(2000 * (1.32 - t))", 1),
        ("age ** 2 / 2", 4 / 3),
        ("50 * (age > 0.7) * (age < 0.72)", 1),
        ("level", 1 - np.exp(-2)),
    ],
)
def test_survival_follows_the_integrated_hazard(mortality, hazard):
    """One individual a run, and no needless variable, so that nothing else shortens the steps."""
    stage = {"duration": 100, "mortality": mortality, "initial": 1}
    variables = {"level": {"initial": 1, "change": "-level"}} if mortality == "level" else {}
    model = continuous({"n": stage}, variables=variables)
    assert_share(runs_of(model, 2, 1500)["n"][:, -1].sum(), 1500, np.exp(-hazard))


@pytest.mark.parametrize(("until", "every"), [(3, 0.5), (3000, 3)])
def test_steps_do_not_depend_on_the_output(until, every):
    stage = {"state": {"z": [0, 1000]}, "growth": {"z": "z * (1 - z / 10)"}}
    model = continuous(
        {"n": stage | {"initial": {"count": 1, "z": 0.5}}},
        variables={"x": {"initial": 1, "change": "-x"}},
        define={"size": "total(n, z)"},
    )
    found = runs_of(model, until, every=every)
    assert found["size"][0, round(3 / every)] == close(10 / (1 + 19 * np.exp(-3)), 5e-4)
    assert found["x"][0, round(3 / every)] == close(np.exp(-3), 1e-3)


def test_steps_recover_after_a_jump_and_where_a_change_passes_zero():
    changes = {"x": "cos(t)", "y": "1e6 * (x > 0.5)"}
    variables = {name: {"initial": 0, "change": change} for name, change in changes.items()}
    found = runs_of(continuous({}, variables=variables), 6)
    assert found["x"][0, -1] == close(np.sin(6), abs=3e-4)
    assert found["y"][0, -1] == close(1e6 * 2 * np.pi / 3, 1e-3)


def test_a_trait_that_nothing_reads_changes_nothing():
    plain = {"mortality": 1, "produces": {"n": "1 + sin(t)"}, "initial": 20}
    marked = {
        "state": {"z": [0, 1e-3]},
        "diffusion": {"z": 5},
        "mortality": 1,
        "produces": {"n": {"rate": "1 + sin(t)", "z": "z"}},
        "initial": {"count": 20, "z": "uniform(0, 1e-3)"},
    }
    first, second = (runs_of(continuous({"n": stage}), 3, 5)["n"] for stage in (plain, marked))
    assert first.tolist() == second.tolist()


def test_growth_leaves_either_end_on_time_but_never_passes_its_asymptote():
    def left(growth):
        stage = {"state": {"z": [1, 4]}, "growth": {"z": growth}, "next": "out"}
        model = continuous({"n": stage | {"initial": {"count": 1, "z": 2}}, "out": {}})
        gone = runs_of(model, 60, every=0.002)["out"][0]
        return 0.002 * gone.argmax() if gone.any() else None

    assert left("z") == left("-z") == close(0.694)  # the first output after log 2
    assert left("4 - z") is None


def test_development_follows_its_rate():
    model = continuous({"n": {"development": "2 * t", "initial": {"count": 3, "progress": 0.19}}})
    assert runs_of(model, 1, every=0.001)["n"][0, 898:903].tolist() == [3, 3, 0, 0, 0]


# Arrivals and durations


@pytest.mark.parametrize(
    ("written", "law"),
    [
        ("normal(1, 0.5)", stats.norm(1, 0.5)),
        ("lognormal(0, 0.5)", stats.lognorm(0.5)),
        ("gamma(shape=2, scale=0.6)", stats.gamma(2, scale=0.6)),
        ("beta(a=2, b=5)", stats.beta(2, 5)),
        ("exponential(mean=2)", stats.expon(scale=2)),
        ("uniform(-1, 2)", stats.uniform(-1, 3)),
        ("student_t(1, 2, 3)", stats.t(3, 1, 2)),
        ("skew_normal(1, 2, 3)", stats.skewnorm(3, 1, 2)),
    ],
)
def test_arrivals_have_their_distribution(written, law):
    levels = np.array([0.05, 0.5, 0.9])
    model = continuous(
        {"n": {"state": {"z": [-50, 50]}, "initial": {"count": 20_000, "z": written}}},
        parameters={f"cut{k}": float(cut) for k, cut in enumerate(law.ppf(levels))},
        define={f"below{k}": f"total(n, z < cut{k})" for k in range(3)},
    )
    found = runs_of(model, 1)
    assert_share(np.array([found[f"below{k}"][0, 0] for k in range(3)]), 20_000, levels)


def test_choices_from_arrays_are_independent():
    arrival = {"count": 20_000, "z": "choice(sizes, odds)"}
    stage = {"state": {"z": [0, 5]}, "duration": "choice(lengths)", "initial": arrival}
    model = continuous(
        {"n": stage},
        parameters={"sizes": [1, 2, 3], "odds": [5, 3, 2], "lengths": [0.5, 1.5]},
        define={"small": "total(n, z == 1)", "large": "total(n, z == 3)"},
    )
    found = runs_of(model, 1)
    assert_share(found["small"][0], 20_000, np.array([0.5, 0.25]))
    assert_share(found["large"][0], 20_000, np.array([0.2, 0.1]))


GAMMA = stats.gamma(3, scale=1 / 3)
TIMES = np.arange(5) / 4


@pytest.mark.parametrize(
    ("duration", "start", "lasting"),
    [
        ("gamma(shape=3, rate=3)", {"age": 0.5}, GAMMA.sf(0.5 + TIMES) / GAMMA.sf(0.5)),
        ("gamma(shape=3, rate=3)", {"age": 20}, GAMMA.sf(20 + TIMES) / GAMMA.sf(20)),
        ("gamma(shape=3, rate=3)", {"progress": 0.6}, GAMMA.sf(TIMES / 0.4)),
        ("choice([0.5, 1.1, 1.6], [6, 1, 3])", {"age": 0.75}, np.array([1, 1, 0.75, 0.75, 0])),
        ("normal(0.62, 0.2)", {}, stats.norm.sf(TIMES, 0.62, 0.2) / stats.norm.sf(0, 0.62, 0.2)),
    ],
)
def test_founders_part_way_through_a_drawn_duration(duration, start, lasting):
    model = continuous({"n": {"duration": duration, "initial": {"count": 30_000, **start}}})
    assert_share(runs_of(model, 1, every=0.25)["n"][0], 30_000, lasting)


def test_immigrants_who_enter_at_an_age_draw_among_the_durations_that_reach_it():
    stage = {"duration": "uniform(0, 2)", "immigration": {"rate": 100, "age": 1.5}}
    present = runs_of(continuous({"n": stage}), 1, 200)["n"][:, -1]
    assert_mean(present, 25)
    assert_variance(present, 25)


@pytest.mark.parametrize(
    ("duration", "until", "lasting"),
    [(2, 1.75, 1 / 4), ("uniform(1, 2)", 1, 1 / 2), ("choice([0.5, 2])", 1.25, 1 / 2)],
)
def test_founders_from_a_density(duration, until, lasting):
    model = continuous({"n": {"duration": duration, "initial": {"density": "9000 * (age < 1)"}}})
    found = runs_of(model, until)["n"][0]
    assert found[0] == 9000
    assert_share(found[1], 9000, lasting)


def test_those_who_end_together_see_the_same_population():
    young = {"duration": 1, "next": {"old": "young / 20000"}, "initial": 10_000}
    assert_share(runs_of(continuous({"young": young, "old": {}}), 1)["old"][0, 1], 10_000, 0.5)


# Diffusion


def still_inside(time, start, speed, diffusion):
    """For [0, 1], with no flux at 0 and the flux speed * n at 1: a sum over the eigenfunctions of
    the backward equation D u'' + g u' = -rate u, with u'(0) = 0 and D u'(1) + g u(1) = 0."""
    tilt = speed / diffusion / 2
    total = 0.0
    for k in range(30):
        wave = optimize.brentq(lambda w, k=k: w - 2 * np.arctan2(tilt, w) - k * np.pi, 1e-9, 200)

        def mode(z, wave=wave):
            return np.cos(wave * z) + tilt / wave * np.sin(wave * z)

        weight = integrate.quad(lambda z: np.exp(tilt * z) * mode(z), 0, 1, limit=200)[0]
        weight /= integrate.quad(lambda z: mode(z) ** 2, 0, 1, limit=200)[0]
        decay = np.exp(-diffusion * (wave**2 + tilt**2) * time)
        total += weight * np.exp(-tilt * start) * mode(start) * decay
    return total


@pytest.mark.parametrize(("speed", "start"), [(1, 0.2), (-1, 0.8)])
@pytest.mark.parametrize("diffusion", [0.05, 0.5])
def test_diffusion_reflects_while_the_growth_flux_leaves(speed, start, diffusion):
    stage = {"state": {"z": [0, 1]}, "growth": {"z": speed}, "diffusion": {"z": diffusion}}
    model = continuous(
        {"n": stage | {"next": "out", "initial": {"count": 100, "z": start}}, "out": {}}
    )
    found = runs_of(model, 1, 30, every=0.5)
    assert np.all(found["n"] + found["out"] == 100)
    expected = still_inside(np.array([0.5, 1]), 0.2, 1, diffusion)
    assert_share(found["n"][:, 1:].sum(axis=0), 3000, expected)


def test_steps_of_diffusion_follow_the_rates_in_a_range_that_is_far_too_wide():
    """By the Cameron-Martin formula, Brownian motion killed at z^2 / 2 lasts 1 / sqrt(cosh t)."""
    stage = {"state": {"z": [-1e4, 1e4]}, "diffusion": {"z": 0.5}, "mortality": "z ** 2 / 2"}
    model = continuous({"n": stage | {"initial": {"count": 4, "z": 0}}})
    assert_share(runs_of(model, 2, 600)["n"][:, -1].sum(), 2400, np.cosh(2) ** -0.5)


def test_diffusion_that_varies_settles_where_it_is_slow():
    """At rest D n is even, so with D = z on [1, 4] the mean of z is 3 / log 4."""
    stage = {"state": {"z": [1, 4]}, "diffusion": {"z": "z"}, "initial": {"count": 50, "z": 2.5}}
    model = continuous({"n": stage}, define={"size": "total(n, z) / n"})
    assert_mean(runs_of(model, 2, 30)["size"][:, -1], 3 / np.log(4))


# Lags, flows and densities


def test_the_lag_of_a_count_is_exact():
    model = continuous(
        {"n": {"mortality": 1, "immigration": 5, "initial": 9}},
        parameters={"none": 0},
        define={"before": "lag(n, 0.75)", "long_before": "lag(before, 0.5)", "now": "lag(n, none)"},
    )
    found = runs_of(model, 5, 5, every=0.25)
    padded = np.pad(found["n"], [(0, 0), (5, 0)], mode="edge")
    assert found["before"].tolist() == padded[:, 2:-3].tolist()
    assert found["long_before"].tolist() == padded[:, :-5].tolist()
    assert found["now"].tolist() == found["n"].tolist()


def test_a_lagged_variable_solves_its_delay_equation():
    model = continuous({}, variables={"x": {"initial": 1, "change": "-lag(x, 1)"}})
    assert runs_of(model, 3, every=1)["x"][0] == close([1, 0, -1 / 2, -1 / 6], abs=3e-4)


def test_births_follow_a_lagged_count():
    """The mean obeys n' = n(t - 1)."""
    model = continuous({"n": {"immigration": "lag(n, 1)", "initial": 3}})
    assert_mean(runs_of(model, 3, 1000, every=1)["n"], 3 * np.array([1, 2, 7 / 2, 37 / 6]))


def test_variables_jump_with_each_event():
    model = continuous(
        {
            "young": {"duration": 1, "mortality": 0.5, "next": {"old": 0.7}, "immigration": 20},
            "old": {"mortality": 1},
        },
        define={"matured": "entries(old)"},
        variables={
            "alive": {"initial": 0, "change": "entries(young) - deaths(young) - deaths(old)"},
            "twice": {"initial": 0, "change": "4 * matured / 2"},
            "recent": {"initial": 0, "change": "matured - lag(matured, 0.5)"},
        },
    )
    found = runs_of(model, 3, 300, every=0.5)
    ever = found["twice"] / 2
    assert found["alive"].tolist() == (found["young"] + found["old"]).tolist()
    assert found["recent"][:, 1:].tolist() == np.diff(ever).tolist()
    assert_mean(ever[:, -1], 2 * 14 * np.exp(-0.5))
    assert_variance(ever[:, -1], 2 * 14 * np.exp(-0.5))


def test_before_the_start_a_lagged_flow_has_its_initial_value():
    model = continuous(
        {"n": {"mortality": 2, "initial": 10}},
        define={"dying": "deaths(n)"},
        variables={"buried": {"initial": 0, "change": "lag(dying, 1)"}},
    )
    found = runs_of(model, 2, 5, every=1)
    assert found["buried"][:, 1] == close(20)
    assert found["buried"][:, 2] == close(30 - found["n"][:, 1])


def test_a_flow_in_a_rate_is_its_intensity():
    model = continuous(
        {"n": {"mortality": 1, "initial": 30}, "flies": {"immigration": "deaths(n)"}}
    )
    result = simulate(model, 1, individuals=True, seed=1)
    assert "flow_window" not in codes(result)
    assert_mean(runs_of(model, 1, 500)["flies"][:, -1], 30 * (1 - np.exp(-1)))


def test_the_flow_out_of_a_stage_is_counted_over_a_window():
    stages = {"n": {"duration": 1, "immigration": 40}, "flies": {"immigration": "deaths(n)"}}
    model = continuous(stages, define={"dying": "deaths(n)"})
    assert "last 0.02 time" in message(simulate(model, 1, individuals=True), "flow_window")
    found = runs_of(model, 3, 400)
    assert_mean(found["flies"][:, -1], 40 * (2 - 0.01))
    assert_mean(found["dying"][:, -1], 40)
    assert_variance(found["dying"][:, -1], 40 / 0.02)


@pytest.mark.parametrize("ranges", [{"z": [0, 2]}, {"z": [0, 2], "y": [0, 3]}])
def test_density_is_that_of_the_others(ranges):
    """Among n who are spread evenly, each sees n - 1 over the volume, even at the ends."""
    spread = {name: f"uniform(0, {high})" for name, (_, high) in ranges.items()}
    model = continuous(
        {
            "n": {"state": ranges, "initial": {"count": 50, **spread}},
            "probe": {"state": ranges, "initial": {"count": 1, **dict.fromkeys(ranges, 0.001)}},
        },
        define={"own": "total(n, density(n)) / n", "edge": "total(probe, density(n))"},
    )
    volume = np.prod([high for _, high in ranges.values()])
    found = runs_of(model, 1, 1000)
    assert_mean(found["own"][:, 0], 49 / volume)
    assert_mean(found["edge"][:, 0], 50 / volume)
    assert "density_window" in codes(simulate(model, 1, individuals=True))


def test_crowding_by_density_thins_a_cohort():
    """With many individuals n' = -a n^2 at each size."""
    stage = {"state": {"z": [0, 1]}, "mortality": "density(n) / 1000"}
    model = continuous({"n": stage | {"initial": {"density": "2000 * z"}}})
    assert_mean(runs_of(model, 1, 8)["n"][:, -1], 1000 * (1 - np.log(3) / 2))


def test_totals_that_depend_on_who_asks():
    """The smaller of two dies at rate 1, and the larger never."""
    stage = {"state": {"z": [0, 3]}, "mortality": "total(n, z > self.z)"}
    founders = [{"count": 1, "z": 1}, {"count": 1, "z": 2}]
    model = continuous({"n": stage | {"initial": founders}}, define={"mass": "total(n, z)"})
    mass = runs_of(model, 1, 1000)["mass"][:, -1]
    assert set(mass) == {2, 3}
    assert_share((mass == 3).sum(), 1000, np.exp(-1))


# Large runs


@pytest.mark.parametrize("mortality", [0, "0 * age"])
def test_a_litter_larger_than_the_buffer_is_delivered_whole(mortality):
    spawn = {"rate": 100, "produces": {"egg": {"rate": 150_000, "litter": "exact"}}}
    model = continuous(
        {
            "adult": {"events": {"spawn": spawn}, "initial": 1},
            "egg": {"duration": 1, "mortality": mortality},
        }
    )
    assert runs_of(model, 1.5, every=0.75)["egg"].tolist() == [[0, 150_000, 0]]


def test_the_size_of_the_buffers_changes_no_result(monkeypatch):
    model = continuous(
        {
            "young": {"duration": 1, "next": "old", "immigration": "5 + lag(old, 2)"},
            "old": {"duration": 3, "mortality": "age"},
        }
    )
    roomy = runs_of(model, 8, 4, every=1)
    monkeypatch.setattr(replicates.Room.__new__, "__defaults__", (2, 2, 4))
    cramped = runs_of(model, 8, 4, every=1)
    assert all(roomy[name].tolist() == cramped[name].tolist() for name in roomy)


BIRTH_AND_DEATH = {"produces": {"n": 2}, "mortality": 1, "initial": 1}


@pytest.mark.parametrize(
    "more", [{}, {"duration": 1000}, {"duration": 1000, "mortality": "1 + 0 * age"}]
)
def test_a_sample_of_a_large_run_is_never_taken_for_extinction(more):
    """A run that passes 20 goes on with Bin(21, 2 / 21), each of whose lines dies out by halves."""
    runs = watched(continuous({"n": BIRTH_AND_DEATH | more}), 30, 600, ceiling=20.0, sample=2.0)
    is_extinct = np.isfinite(runs.extinct_at)
    assert_share(is_extinct.sum(), 600, 0.5)
    assert np.all(np.isinf(runs.values[-1, 0]) == ~is_extinct)
    assert np.all(np.isfinite(runs.unknown_from) == ~is_extinct)  # so small a sample cannot last


def test_a_long_supercritical_run_is_settled_by_its_sample():
    result = viability(continuous({"n": BIRTH_AND_DEATH}), until=100, replicates=60, seed=1)
    assert "unknown_fates" not in codes(result)
    assert_share(result.extinction_probability * 60, 60, 0.5)


def test_a_sample_is_scaled_up_and_gets_its_share_of_the_immigrants():
    """The whole falls from 100,000 to 20,000, so the sample falls to a fifth of its size."""
    model = continuous({"n": {"mortality": 1, "immigration": 20_000, "initial": 100_000}})
    runs = watched(model, 6, 10, ceiling=5e4, sample=5000.0)
    assert runs.least == close(20_000, 0.12)
    assert np.isinf([*runs.unknown_from, *runs.extinct_at, *runs.values[1:].ravel()]).all()


def test_a_stopped_run_is_unknown_from_just_after_then():
    model = continuous({"egg": {"duration": 1, "next": "n", "initial": 50}, "n": {}})
    runs = watched(model, 4, 1, ceiling=10.0, counted=[False, True], threshold=-1.0)
    assert runs.values[:, 0, 0].tolist() == [0, 50, np.inf, np.inf, np.inf]
    assert 1 < runs.unknown_from[0] < 1.000001


@pytest.mark.parametrize("seeds", [{}, {"duration": 1}])
def test_stages_that_are_not_counted_cannot_grow_without_limit(seeds):
    shed = {"rate": 100, "produces": {"seed": 1e9}, "becomes": {"n": 1}}
    model = continuous({"n": {"events": {"shed": shed}, "initial": 1}, "seed": seeds})
    runs = watched(model, 4, 1, ceiling=10.0, counted=[True, False])
    assert runs.unknown_from[0] < 1
    assert np.isinf(runs.extinct_at[0])


# Impossible models


@pytest.mark.parametrize(
    ("stage", "words"),
    [
        ({"immigration": -1}, "stages.n.immigration: the rate is -1"),
        ({"immigration": "0 - (t >= 1)"}, "stages.n.immigration at t = 1: the rate is -1"),
        ({"mortality": "0 - (t > 1)", "initial": 1}, "mortality at t = 1: the rate is -1"),
        (
            {"duration": 3, "mortality": "1e-9 * sqrt(1 - age)", "initial": 1},
            "t = 1: .* not a number",
        ),
        ({"duration": 1, "next": {"n": "1 + (t > 0.5)"}, "initial": 1}, "next at .* add up to 2"),
        ({"development": "0.5 - (t > 1)", "initial": 1}, "development at t = 1: the rate is -0.5"),
        ({"duration": "normal(1, 1)", "initial": 1}, "duration: it can be negative"),
        ({"duration": 1, "initial": {"count": 1, "age": 2}}, "age is outside"),
        ({"immigration": "lag(n, -1)"}, "lag.*0 or more"),
        (
            {"duration": 5, "immigration": {"rate": 50, "age": "normal(1, 0.5 - t)"}},
            "immigration at t = .* no distribution",
        ),
    ],
)
def test_what_is_impossible_is_refused_by_name(stage, words):
    with pytest.raises(InputError, match=words):
        runs_of(continuous({"n": stage}), 2)


def test_a_circle_that_takes_no_time_is_refused():
    with pytest.raises(ComputationError, match="time has stopped"):
        runs_of(continuous({"n": {"duration": 0, "next": "n", "initial": 1}}), 1)
