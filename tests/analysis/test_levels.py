"""A grouped model against its twin, in which this file writes out every level by hand."""

import numpy as np
import pytest
from helpers import close

import instar

PATCHES = ("north", "south")
KINDS = ["ages", "durations", "rates", "delays", pytest.param("traits", marks=pytest.mark.long)]


def life_cycle(kind, survival, births):
    """The two stages, apart from the flow from young to adult."""
    adult = {"becomes": {"adult": survival}, "produces": {"young": births}, "initial": 6}
    if kind in ("rates", "delays"):
        young = {"mortality": 0.3} | ({"duration": 1.5} if kind == "delays" else {})
        return young, {"mortality": survival, "produces": {"young": births}, "initial": 6}
    if kind == "traits":
        grown = {"rate": f"{survival} * (0.7 + z / 20)", "z": "normal(1 + z / 2, 0.6)"}
        start = {"count": 6, "z": "normal(2, 0.6)"}
        return {}, adult | {"state": {"z": [-2, 6]}, "becomes": {"adult": grown}, "initial": start}
    if kind == "ages":
        return {}, adult | {"ages": [0, 3]}
    return {"duration": 2, "becomes": {"young": 0.8}}, adult


def twins(kind, seed=0):
    draw = np.random.default_rng(seed)
    moves = draw.uniform(0.1, 0.5, (2, 2)).tolist()
    parameters = {"s": draw.uniform(0.4, 0.8, 2).tolist(), "b": draw.uniform(4, 6)}
    time = "continuous" if kind in ("rates", "delays") else "discrete"
    word = "next" if kind in ("durations", "delays") else "becomes"
    arrival = {"z": "normal(1, 0.6)"} if kind == "traits" else {}

    young, adult = life_cycle(kind, "s[patch]", "b * exp(-adult[patch] / 50)")
    young[word] = {"adult": {"rate": 1, "patch": "moves", **arrival}}
    grouped = instar.Model(
        time=time,
        groups={"patch": PATCHES},
        parameters=parameters | {"moves": moves},
        stages={"young": young | {"by": "patch"}, "adult": adult | {"by": "patch"}},
    )

    stages = {}
    for j, patch in enumerate(PATCHES):
        young, adult = life_cycle(kind, f"s[{j}]", f"b * exp(-adult_{patch} / 50)")
        young[word] = {f"adult_{p}": {"rate": f"m{i}{j}", **arrival} for i, p in enumerate(PATCHES)}
        if kind == "rates":  # those who set out at the rate 1, and never arrive
            young["mortality"] = f"1.3 - m0{j} - m1{j}"
        if kind == "durations":
            young["becomes"] = {f"young_{patch}": 0.8}
        for key in adult.keys() & {"becomes", "produces"}:
            adult[key] = {f"{target}_{patch}": flow for target, flow in adult[key].items()}
        stages |= {f"young_{patch}": young, f"adult_{patch}": adult}
    elements = {f"m{i}{j}": moves[i][j] for i in range(2) for j in range(2)}
    stages = {name: stages[name] for name in sorted(stages, key=lambda n: n.startswith("adult"))}
    return grouped, instar.Model(time=time, parameters=parameters | elements, stages=stages)


def adults(table):
    return np.array([table[f"adult_{patch}"] for patch in PATCHES])


def same(value):
    return close(value, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_growth_is_that_of_the_twin_by_stage_and_by_level(kind):
    grouped, twin = twins(kind, seed=len(kind))
    found, wanted = instar.analyze(grouped), instar.analyze(twin)
    shares = adults(wanted.stable_distribution)
    assert (found.r, found.R0) == same((wanted.r, wanted.R0))
    assert found.stable_distribution == same({"young": 1 - shares.sum(), "adult": shares.sum()})
    assert found.by_level.stable_distribution == same(wanted.stable_distribution)
    values = adults(wanted.reproductive_value)
    assert adults(found.reproductive_value) == same(values)
    assert found.reproductive_value.adult == same(values @ shares / shares.sum())
    assert found.parameters["moves[0][1]"].sensitivity == same(wanted.parameters.m01.sensitivity)
    assert "moves_0_1" not in found.to_json() + str(found)

    # All that start in one patch enter the adults in the shares of that column.
    found = instar.analyze(grouped, newborn="young_south")
    entering = np.array(grouped.parameters["moves"])[:, 1]
    mean = np.average(adults(wanted.remaining_life), weights=entering)
    squares = adults(wanted.lifespan.variance_by_stage) + adults(wanted.remaining_life) ** 2
    assert found.remaining_life.adult == same(mean)
    assert found.lifespan.variance_by_stage.adult == same(
        np.average(squares, weights=entering) - mean**2
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_runs_and_equilibria_are_those_of_the_twin(kind):
    grouped, twin = twins(kind, seed=1)
    found, wanted = instar.simulate(grouped, 8), instar.simulate(twin, 8)
    assert found.series.adult == same(adults(wanted.series).sum(axis=0))
    found, wanted = instar.equilibrium(grouped), instar.equilibrium(twin)
    assert adults(found.values) == same(adults(wanted.values))
    slope = adults(wanted.parameters.m10.sensitivity).sum()
    assert found.parameters["moves[1][0]"].sensitivity.adult == close(slope, rel=1e-4)
    assert str(found).index(" adult ") < str(found).index(" young_north ")
    invasion = instar.analyze(grouped, invader="young,adult")
    assert invasion.r == close(instar.analyze(twin).r, rel=1e-4)
    assert list(invasion.stable_distribution) == ["young", "adult"]
    assert not instar.check(grouped).warnings


@pytest.mark.long
def test_other_commands_agree_with_the_twin():
    grouped, twin = twins("ages")
    found, wanted = (instar.bifurcate(model, "b=0.1:3", attractors=0) for model in (grouped, twin))
    assert found.points[0].value == same(wanted.points[0].value)
    found.plot()
    change = instar.compare(grouped, grouped.with_parameters({"moves[0][1]": 0.05})).effects[0]
    other = instar.compare(twin, twin.with_parameters(m01=0.05)).effects[0]
    assert change.contributions[0].terms == ["moves[0][1]"]
    assert change.contributions[0].contribution == same(other.contributions[0].contribution)
    aim = instar.analyze(twin, set={"m01": 0.2}).lambda_
    assert instar.analyze(grouped, target=aim, vary="moves[north][south]").target.value == same(0.2)
    assert "by = " in instar.report(grouped).html


def test_a_mesh_is_given_by_stage_or_level():
    grouped, _ = twins("traits")
    states = instar.analyze(grouped, mesh={"adult": 20, "south": 30}).by_state
    assert (len(states.adult_north.z), len(states.adult_south.z), states.adult) == (20, 30, None)


@pytest.mark.parametrize(
    ("merge", "stages"),
    [
        ("young,adult", ["young+adult_north", "young+adult_south"]),
        ("all=north,south", ["young_all", "adult_all"]),
        ("adult", ["young_north", "young_south", "adult"]),
    ],
)
def test_stages_merge_within_levels_and_levels_within_stages(merge, stages):
    grouped, _ = twins("ages")
    merged = instar.analyze(grouped, merge=merge)
    assert list(merged.stable_distribution) == stages
    assert merged.lambda_ == same(instar.analyze(grouped).lambda_)


@pytest.mark.long
@pytest.mark.parametrize(("name", "count"), [("adult", 18), ("adult_south", 9)])
def test_a_fitted_start_keeps_the_groups(name, count):
    grouped, twin = twins("ages")
    start = {"adult_north": 9 if name == "adult" else 6, "adult_south": 9}
    run = instar.simulate(twin, 8, initial=start)
    data = {"time": run.time, "seen": adults(run.series).sum(axis=0)}
    observe = {"seen": "adult_north + adult[south]"}
    found = instar.fit(grouped, data, f"initial.{name}", observe=observe, starts=1)
    assert found.estimates[f"initial.{name}"].value == same(count)
    assert found.model.groups == grouped.groups
