import numpy as np
import pytest
from helpers import close, codes, continuous, discrete
from scipy.optimize import brentq, fsolve

import instar
from instar import InputError, analyze, bifurcate, equilibrium, simulate

EXPECTED = {
    "blowfly": ({"adult": 2013.053282}, [0.038013879, 0.169186025]),
    "blowfly_no_delay": ({"adult": 2013.053282}, [-0.167051282, 0.17367416]),
    "blowfly_by_age": ({"adults": 2012.757539}, None),
    "plodia": ({"larva": 2750.105430, "adult": 41.1036950}, [-0.007474208, 0.187768511]),
    "plodia_fixed_lifetime": ({}, [0.002407851, 0.202297947]),
    "slow_growth": ({"juvenile": 393.5975041, "adult": 98.3993760}, None),
    "oenothera": ({"rosette": 285.52637}, None),
    "platte_thistle": ({"rosette": 1098.0714}, None),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_known_equilibria(name):
    (values, root), result = EXPECTED[name], equilibrium(name)
    assert {key: result.values[key] for key in values} == close(values)
    assert root is None or (result.leading_root == close(root) and result.stable == (root[0] < 0))


def test_thistle_with_the_weevil():
    assert equilibrium("platte_thistle", set={"weevil": 0}).values["rosette"] == close(
        279.17392, 1e-5
    )


@pytest.mark.long
def test_fish_have_two_states_with_everyone_present():
    found = equilibrium("fish").values
    assert [found[key] for key in ("resource", "predator", "vulnerable")] == close(
        [1.561276e-4, 1.270327e-4, 4.008016e-6], 1e-5
    )
    result = equilibrium("fish", set={"productivity": 2e-4})
    assert [result.values["resource"], result.others[0]["values"]["resource"]] == close(
        [7.35e-5, 8.99e-6], 1e-3
    )
    assert [result.stable, result.others[0].stable, len(result.others)] == [True, False, 3]
    assert analyze("fish", set={"productivity": 2e-4}, invader="predator", average_year=True).r < 0
    points = bifurcate("fish", "productivity=5e-5:3e-4", points=20).points
    fold, invasion = (
        next(p.value for p in points if p.kind == kind) for kind in ("fold", "invasion")
    )
    for productivity, count in ((0.99 * fold, 1), (1.01 * fold, 3), (1.01 * invasion, 2)):
        assert (
            len(equilibrium("fish", set={"productivity": productivity}, rtol=1e-3).others) == count
        )


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_an_allee_threshold_on_any_scale(scale):
    n = f"(N / {scale})"
    result = equilibrium(
        continuous({"N": {"produces": {"N": f"3 * {n}"}, "mortality": f"2 + {n} ** 2"}})
    )
    found = sorted(
        (s["values"]["N"] / scale, s["stable"]) for s in (result.to_dict(), *result.others)
    )
    assert found == [(0, True), (close(1), False), (close(2), True)]


@pytest.mark.parametrize("real", [0.1, -0.1])
def test_stability_is_that_of_the_roots(real):
    changes = {"x": f"{real} * (x - 1) - (y - 2)", "y": f"(x - 1) + {real} * (y - 2)"}
    result = equilibrium(
        continuous({}, variables={k: {"initial": 0, "change": v} for k, v in changes.items()})
    )
    assert (result.leading_root, result.stable) == (close([real, 1]), real < 0)


def test_a_conserved_sum_adds_no_root():
    stages = {
        "S": {"becomes": {"I": "0.3 * I / (S + I)"}, "initial": 990},
        "I": {"becomes": {"S": 0.1}, "initial": 10},
    }
    result = equilibrium(continuous(stages))
    assert (result.values["I"], result.leading_root, result.stable) == (
        close(2000 / 3),
        close([-0.2, 0]),
        True,
    )
    assert "conserved" in codes(result)
    assert close(3) == analyze(continuous(stages), invader="I").R0


def test_an_epidemics_r0_with_distributed_periods():
    result = analyze("measles", invader="latent,infectious", set={"seasonality": 0})
    assert close(17) == result.R0
    rate = brentq(lambda r: 3.4 * (1 + r) ** -8 * (1 - (1 + r * 5 / 8) ** -8) / r - 1, 0.01, 2)
    assert result.r == close(rate)
    with pytest.raises(InputError, match="also has latent"):
        analyze("measles", invader="infectious", set={"seasonality": 0, "imports": 0})


@pytest.mark.long
def test_the_better_parasitoid():
    assert (
        close(1 + 0.5 * 29.04738 / 15) == analyze("parasitoids", invader="invader,invader_larva").R0
    )
    assert analyze("parasitoids", invader="resident,resident_larva").invades is False


def test_nicholson_and_bailey():
    host = {"produces": {"H": "2 * exp(-0.1 * P)"}, "initial": 10}
    model = discrete(
        {"H": host, "P": {"produces": {"P": "H * (1 - exp(-0.1 * P)) / P"}, "initial": 1}}
    )
    result = equilibrium(model)
    assert result.values == close({"H": 20 * np.log(2), "P": 10 * np.log(2)})
    assert np.hypot(*result.leading_root) == close(np.sqrt(2 * np.log(2)))


def test_diffusion_an_endless_age_and_a_kernel_agree_with_runs():
    stage = {
        "state": {"a": [0, float("inf")], "z": [0, 1]}, "growth": {"a": 1},
        "diffusion": {"z": 0.05},
        "mortality": "0.5 + z", "immigration": {"rate": 1, "a": 0, "z": "uniform(0, 1)"},
    }  # fmt: skip
    result = equilibrium(continuous({"P": stage}))
    stage |= {
        "state": {"z": [0, 1]},
        "growth": {},
        "immigration": {"rate": 1, "z": "uniform(0, 1)"},
    }
    assert result.values["P"] == close(simulate(continuous({"P": stage}), 20).series["P"][-1], 1e-4)


def test_sensitivities():
    found = equilibrium("blowfly").parameters["q"]
    assert found.sensitivity["adult"] == close(600 / 8.5)


def test_blowfly_bifurcations():
    result = bifurcate("blowfly", "q=0.1:5", points=20)
    assert [(p.kind, p.value, p.period) for p in result.points] == [
        ("invasion", close(0.296703297), None),
        ("hopf", close(2.608925139), close(37.8411517)),
    ]
    last = result.attractor[-1]
    assert last["min"]["adult"] < 600 * np.log(5 / 0.296703297) < last["max"]["adult"]


@pytest.mark.long
def test_flip_and_chaos():
    result = bifurcate("ricker", "r=1:3")
    assert [(p.kind, p.value, p.period) for p in result.points] == [("flip", close(2), close(2))]
    runs = {round(run.value, 2): run for run in result.attractor}
    low, high = runs[2.2]["min"]["adult"] / 100, runs[2.2]["max"]["adult"] / 100
    assert runs[2.2].lyapunov == close(np.log(abs((1 - 2.2 * low) * (1 - 2.2 * high))) / 2, 1e-3)
    assert runs[3].lyapunov > 0.3


def test_neimark_sacker_in_the_delayed_ricker_model():
    model = discrete(
        {"N": {"produces": {"N": "exp(r * (1 - lag(N, 1)))"}, "initial": 0.5}}, parameters={"r": 1}
    )
    (point,) = bifurcate(model, {"r": (0.5, 1.5)}).points
    assert (point.kind, point.value, point.period) == ("neimark-sacker", close(1), close(6))


@pytest.mark.long
def test_a_boundary_in_two_parameters():
    model = continuous(
        {"N": {"produces": {"N": "r"}, "mortality": "r * lag(N, tau)", "initial": 1}},
        parameters={"r": 1, "tau": 1},
    )
    found = bifurcate(model, ["r=0.5:2", "tau=1:2"], points=10).boundaries
    assert [p.value * p.second for p in found] == close([np.pi / 2] * 9)


@pytest.mark.parametrize("kind", ["on_death", "on_maturation", "on_fecundity", "on_pupae"])
@pytest.mark.long
def test_periods_under_four_kinds_of_larval_competition(kind):
    direct, periods = kind in ("on_death", "on_maturation"), []
    for lifespan in (0.2, 0.5, 1) if direct else (0.2, 0.5, 1, 1.5):
        result = equilibrium(
            "larval_competition", set={"on_death": 0, kind: 1, "lifespan": lifespan}, rtol=1e-3
        )
        maturation = 1 + result.values["larva"] * (kind == "on_maturation")
        slowest = min(root[1] for root in result.roots if root[1] > 0)
        periods.append(2 * np.pi / slowest / maturation)
    assert periods == sorted(periods)
    assert (1 < periods[0] < periods[-1] < 2) if direct else (2 < periods[0] < periods[-1] < 4)


@pytest.mark.long
def test_the_primrose_maximises_r0():
    result = instar.evolve("oenothera", "flower_intercept=-35:-15")
    (best,) = result.strategies
    assert (best.value, best.evolutionarily_stable, best.convergence_stable) == (
        close(-24.9247, 0, 1e-3),
        True,
        True,
    )
    near = [
        analyze("oenothera", set={"flower_intercept": best.value + d}).R0 for d in (-0.05, 0, 0.05)
    ]
    assert max(near) == near[1] == close(2.05975, 1e-5)
    assert result.fitness(-20, -20) == close(0, 0, 1e-9)
    assert result.invasibility.fitness[5, 12] == close(result.fitness(-23, -30), 1e-3)


@pytest.mark.long
def test_crowded_deaths_select_for_r_not_r0():
    crowded = "0.1 + 0.01 * (J + A)"
    stages = {
        "J": {"duration": "T", "next": "A", "mortality": crowded},
        "A": {"mortality": crowded, "produces": {"J": "T ** 2"}, "initial": 1},
    }
    (best,) = instar.evolve(continuous(stages, parameters={"T": 2}), "T=1:30").strategies
    assert best.value == close(
        fsolve(lambda T: T**2 * np.exp(-2) - 2 / T, 2)[0], 1e-5
    )  # R0 peaks at 20


@pytest.mark.parametrize(
    ("power", "kind"), [(0.5, "continuously stable"), (1.5, "branching point")]
)
def test_a_consumer_of_two_resources(power, kind):
    first, second = f"x ** {power}", f"(1 - x) ** {power}"
    variables = {
        name: {"initial": 1, "change": f"1 - 0.01 * {name} - {name} * total(N, {attack})"}
        for name, attack in (("R", first), ("Q", second))
    }
    stage = {"produces": {"N": f"R * {first} + Q * {second}"}, "mortality": 1, "initial": 1}
    found = instar.evolve(
        continuous({"N": stage}, variables=variables, parameters={"x": 0.3}), "x=0.22:0.8"
    ).strategies
    assert [(s.value, s.kind) for s in found] == [(close(0.5, 1e-5), kind)]


@pytest.mark.long
def test_two_traits_and_refusals():
    stage = {
        "produces": {"N": "3 * exp(-(a - 1) ** 2 - (b - a / 2) ** 2 - N)"},
        "mortality": 0.1,
        "initial": 1,
    }
    model = continuous({"N": stage}, parameters={"a": 1, "b": 1})
    (best,) = instar.evolve(model, {"a": (0.2, 1.6), "b": (0, 1.2)}).strategies
    assert (best.value, best.kind) == (close({"a": 1, "b": 0.5}, 1e-5), "continuously stable")
    with pytest.raises(InputError, match="equilibrium is unstable"):
        instar.evolve("blowfly", "q=5:9", average_year=True)
    with pytest.raises(InputError, match="low:high"):
        bifurcate("blowfly", "q=1")


@pytest.mark.long
def test_epidemics_in_discrete_time():
    catching = "exp(-b * I / 1000)"
    stages = {
        "S": {"becomes": {"I": f"1 - {catching}", "S": catching}, "initial": 990},
        "I": {"becomes": {"I": 0.8, "S": 0.2}, "initial": 10},
    }
    model = discrete(stages, parameters={"b": 0.6})
    ill = brentq(lambda i: (1000 - i) * -np.expm1(-0.6e-3 * i) - 0.2 * i, 1, 999)
    assert (equilibrium(model).values["I"], analyze(model, invader="I").R0) == close((ill, 3))
    assert [(p.kind, p.value, p.changes_stability) for p in bifurcate(model, "b=0.1:1").points] == [
        ("invasion", close(0.2), True)
    ]
    updates = {
        "S": {"initial": 990, "update": "S - 0.6 * S * I / 1000 + 0.2 * I"},
        "I": {"initial": 10, "update": "0.6 * S * I / 1000 + 0.8 * I"},
    }
    assert equilibrium(discrete({}, variables=updates)).values["I"] == close(2000 / 3)


@pytest.mark.parametrize("immune", [0, 500])
def test_a_closed_epidemic_invades_the_initial_population(immune):
    stages = {
        "S": {"becomes": {"I": "3 * I / 1000"}, "initial": 1000 - immune},
        "I": {"becomes": {"R": 1}},
        "R": {"initial": immune},
    }
    assert close(3 - 0.003 * immune) == analyze(continuous(stages), invader="I").R0


@pytest.mark.parametrize(
    ("time", "key", "rule"),
    [
        ("discrete", "update", "N * exp(1 - 0.5 * log(N))"),
        ("continuous", "change", "N * (2 - log(N))"),
    ],
)
def test_gompertz(time, key, rule):
    assert equilibrium(instar.Model(time=time, variables={"N": {"initial": 5, key: rule}})).values[
        "N"
    ] == close(np.exp(2))


def test_mackey_and_glass():
    change = "0.2 * lag(x, tau) / (1 + lag(x, tau) ** 10) - 0.1 * x"
    model = continuous(
        {}, variables={"x": {"initial": 0.5, "change": change}}, parameters={"tau": 2}
    )
    assert [p.value for p in bifurcate(model, "tau=1:6").points] == close(
        [np.arccos(-0.25) / np.sqrt(0.15)]
    )


def test_two_sexes_invade_together():
    rate, death = "b * M / (F + M)", "1 + (F + M) / 100"
    stages = {
        "F": {"produces": {"F": rate, "M": f"3 * {rate}"}, "mortality": death, "initial": 5},
        "M": {"mortality": death, "initial": 5},
    }
    found = bifurcate(continuous(stages, parameters={"b": 3}), "b=1:5").points
    assert [(p.kind, p.value) for p in found] == [("invasion", close(4 / 3))]


def test_the_rates_of_an_absent_stage_are_checked():
    rest = {"rate": 0.1, "becomes": {"pest": "1.2 + 0 * pest"}}
    pest = {"mortality": 1, "events": {"rest": rest}}
    with pytest.raises(instar.InputError, match="shares add up"):
        instar.equilibrium(continuous({"pest": pest}))
    host = {"mortality": "1 + host", "produces": {"host": 2}}
    assert "invalid_if_present" in codes(
        instar.equilibrium(continuous({"pest": pest, "host": host}))
    )
