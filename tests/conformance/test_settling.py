"""Every run that settles does so at a listed equilibrium that is stable and marked as reached.

The run is `simulate`, whose engines share nothing with the search in continuous time.
"""

import random

import numpy as np
import pytest
from helpers import seeds

import instar

SEEDS = seeds(300, quick=[1], long=[*range(60), 98, 207, 216, 246])
TOLERANCE = 2e-3


def fertility(draw, level):
    """A factor that depends on the adults."""
    low, high = level * draw.uniform(0.05, 0.5), level * draw.uniform(0.6, 2)
    return draw.choice(
        [
            "1",
            f"(1 if adult > {low} else {draw.uniform(0, 0.3)})",
            f"(1 if adult < {high} else {draw.uniform(0, 0.5)})",
            f"(1.5 if {low} < adult < {high} else 0.6)",
            f"adult / (adult + {low})",
            "min(1, 3 * young / (young + adult))",
            f"max(0, 1 - adult / {4 * high})",
            f"(1 + 2 * adult ** 4 / (adult ** 4 + {high**4}))",
        ]
    )


def partner(draw, is_discrete, level):
    """Factors on the first species' births and survival, and the other stages and variables."""
    rule, same = ("update", "food + ") if is_discrete else ("change", "")
    start = level * 10 ** draw.uniform(-1.5, 0.3)
    death = draw.uniform(0.1, 0.4)

    def other(births, **more):
        fate = {"becomes": {"other": 1 - death}} if is_discrete else {"mortality": death}
        return {"other": {**fate, "produces": {"other": births}, "initial": start, **more}}

    gain = death * draw.uniform(0.8, 4)
    eaten = f"food * (1 - exp(-adult / {level}))" if is_discrete else f"food * adult / {level}"
    return draw.choice(
        [
            ("1", "0", {}, {}),
            ("food", "0", {}, {"food": {"initial": 1, rule: f"{same}0.5 - {eaten}"}}),
            (
                "2 * food",
                "0",
                {},
                {"food": {"initial": 1, rule: f"{same}0.2 * (1 - food) - 0.5 * {eaten}"}},
            ),
            (
                "1",
                f"0.3 * other / ({level} + adult)",
                other(f"{gain} * adult / ({level} + adult)"),
                {},
            ),
            ("1", "0.2 * other / (other + adult)", other(f"{gain} * adult / (other + adult)"), {}),
            (
                "1",
                f"0.3 * other / {level}",
                other(f"{gain} / (1 + (other + 2 * adult) / {level})"),
                {},
            ),
            (
                "1",
                f"0.2 * (other > {level / 2})",
                other(f"{death / 2} * adult / ({level} + adult)", immigration=level * death / 3),
                {},
            ),
        ]
    )


def random_model(seed):
    draw = random.Random(seed)
    kind = draw.choices(["matrix", "kernel", "plain", "delay", "trait"], [8, 3, 8, 6, 1])[0]
    is_discrete = kind in ("matrix", "kernel")
    level = 10 ** draw.uniform(-2, 5)
    boost, harm, others, variables = partner(draw, is_discrete, level)
    crowding = "1" if variables and draw.random() < 0.6 else f"(1 + (young + adult) / {3 * level})"
    births = {"rate": f"{draw.uniform(0.5, 2.5)} * {fertility(draw, level)} * {boost} / {crowding}"}
    death = f"{draw.uniform(0.2, 0.6)} + {harm}"
    adult = {"produces": {"young": births}, "initial": level * 10 ** draw.uniform(-1.5, 1)}
    young = {"initial": {"count": level * draw.uniform(0.01, 1)}}
    if is_discrete:
        adult["becomes"] = {"adult": f"exp(-({death}))"}
        young["becomes"] = {"young": 0.4, "adult": 0.4}
    else:
        adult["mortality"] = death
        young["mortality"] = 0.2
    if kind == "kernel":
        young["state"] = {"z": [-4, 6]}
        growing = {"rate": "0.8 * logistic(1 - z)", "z": "normal(0.6 + 0.7 * z, 0.6)"}
        young["becomes"] = {"young": growing, "adult": "0.8 * logistic(z - 1)"}
        births["z"] = young["initial"]["z"] = "normal(0, 0.6)"
    elif kind == "plain":
        young["becomes"] = {"adult": draw.uniform(0.3, 1)}
    elif kind == "delay":
        young |= {"duration": draw.choice([1, 2.5, "gamma(shape=3, rate=2)"]), "next": "adult"}
    elif kind == "trait":
        young |= {"state": {"z": [0, 1]}, "growth": {"z": "1.3 - z"}, "next": "adult"}
        births["z"] = young["initial"]["z"] = 0
    if draw.random() < 0.15:
        adult["immigration"] = level * draw.uniform(0.001, 0.1)
    stages = {"young": young, "adult": adult, **others}
    time = "discrete" if is_discrete else "continuous"
    return instar.Model(time=time, stages=stages, variables=variables), level


def end_of_run(model, level):
    """The last values with their scales, or None if they are still changing."""
    is_slow = model.time == "continuous" and model.stages["young"].state
    until, rtol = (150, 1e-2) if is_slow else (600, 1e-6)
    series = instar.simulate(model, until, every=1, rtol=rtol).series
    names = [*model.stages, *model.variables]
    late = np.array([series[name][-until // 4 :] for name in names])
    scales = np.abs(late[:, -1]) + 1e-3 * np.array(
        [level if n in model.stages else 1 for n in names]
    )
    # A few who are on the way back up have not settled, however few they are.
    is_rising = (
        (late[:, -1] > 1.01 * late[:, 0]) & (late[:, 0] > 0) & (np.diff(late) > 0).all(axis=1)
    )
    if not (np.ptp(late, axis=1) < TOLERANCE / 10 * scales).all() or is_rising.any():
        return None
    return dict(zip(names, zip(late[:, -1], scales, strict=True), strict=True))


def is_collapse(model, level, state):
    """Whether a ratio-dependent predator has died out with prey that would grow without it. That
    state attracts runs, and yet is unstable."""
    if any(state["values"].values()) or "other / (other + adult)" not in str(model.to_dict()):
        return False
    words = model.to_dict()
    for name, stage in words["stages"].items():
        few = 1e-9 * level * (name == "adult")
        stage.pop("initial")
        stage |= {"initial": few} if few else {}
    adults = instar.simulate(instar.Model(**words), 100, every=50, rtol=1e-3).series["adult"]
    return bool(adults[2] > adults[1])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_run_ends_where_the_start_is_said_to_lead(seed):
    model, level = random_model(seed)
    end = end_of_run(model, level)
    try:
        result = instar.equilibrium(model)
        listed = [result.to_dict(), *result.others]
    except instar.ComputationError:
        listed = []
    if end is None:
        for one in listed:
            assert (
                not one["reached"] or one["stable"] is not False or is_collapse(model, level, one)
            )
        return
    [match] = [
        one
        for one in listed
        if all(abs(one["values"][name] - x) < TOLERANCE * size for name, (x, size) in end.items())
    ]
    assert match["stable"] is not is_collapse(model, level, match)
    assert match["stable"] is not None
    # A run that rings about a threshold may be too slow for the search, which then says so.
    assert match["reached"] is True or (match["reached"] is None and match["kind"] == "sliding")
