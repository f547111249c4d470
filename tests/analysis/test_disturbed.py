"""Each verdict on stability, against a simulation that starts just beside the equilibrium."""

import itertools
import json
import re

import numpy as np
import pytest
from helpers import continuous, discrete
from scipy.integrate import solve_ivp

import instar
from instar import InputError, Model, equilibrium, simulate
from instar.expressions.trees import ZERO
from instar.io.examples import catalogue
from instar.lifecycle.groups.expansion import expanded
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run.steady import held_values

NUDGE = 0.02
E_FOLDINGS = 4
SPAN_WITHOUT_ROOT = 16.0
RTOL = 1e-3
MOST_CYCLES = 30
"""A longer run of cohorts would take minutes."""
NEVER_STILL = {"degree_days", "length_weight", "measles"}
WITHOUT_VERDICT = {"energy_budget"}
"""With three traits, stability is withheld."""


def held_still(model):
    """The model's words, with time late, each input at its mean, and only the actions that last."""
    words = model.to_dict()
    for node, value in held_values(model, None).items():
        if node.op == "input":
            words.setdefault("parameters", {})[node.value] = float(value)
    words["actions"] = {n: own for n, own in words.get("actions", {}).items() if "at" not in own}
    for key in ("inputs", "name", "source"):
        words.pop(key, None)
    return json.loads(re.sub(r"\bt\b", "1e9", json.dumps(words)))


def as_founders(system, name, numbers):
    """A stage's `initial`, from the numbers in its classes."""
    life = life_cycle(system.model).lives.get(name)
    if not life or not life.traits:
        return numbers.sum()
    if system.model.time == "discrete":
        places = [system._layout.state_at(name, k) for k in range(len(numbers))]
        return [{"count": count, **place} for count, place in zip(numbers, places, strict=True)]
    stage = system.equations.stages[name]
    trait, *others = life.traits
    if others or trait.growth is ZERO:
        means = {own.name: stage.traits[own.leaf] @ numbers / numbers.sum() for own in life.traits}
        if others:
            means = {name: f"uniform(0, {2 * mean})" for name, mean in means.items()}
        return {"count": numbers.sum(), **means}
    return {"density": " + ".join(pieces(trait.name, stage.axes[0], numbers))}


def pieces(trait, axis, numbers):
    """For each element, the exponential of a parabola that holds as many. A long table of values
    would be nearer, but slow to simulate."""
    edges = [*axis._edges[:-1], np.inf if axis.tail else axis._edges[-1]]
    for low, high in itertools.pairwise(edges):
        is_own = (low < axis.points) & (axis.points < high)
        points, counts = axis.points[is_own], numbers[is_own]
        is_full = counts > 1e-3 * counts.max()
        if is_full.sum() > 2:
            points = points[is_full]
            density = axis.densities(points) @ numbers
            curve = np.polyfit(points - low, np.log(density), 2, w=np.sqrt(counts[is_full]))
            end = high if is_full[-1] and high < np.inf else points[-1]
            fine = np.linspace(0, end - low, 2000)
            curve[2] += np.log(counts.sum() / np.trapezoid(np.exp(np.polyval(curve, fine)), fine))
            power = "({1} * {0} + {2}) * {0} + {3}".format(f"({trait} - {low})", *curve)
            yield f"(exp({power}) if {low} <= {trait} < {end} else 0)"


def by_simulation(model, system, start, times):
    """The totals of the stages and variables, by time."""
    words = held_still(model)
    names = [*model.stages, *model.variables]
    for unit, name in enumerate(names):
        numbers = start[system.unit_of == unit]
        if name in model.stages:
            words["stages"][name]["initial"] = as_founders(system, name, numbers)
        else:
            words["variables"][name]["initial"] = numbers.sum()
    if model.time == "discrete":
        run = simulate(Model(**words), model.step * np.ceil(times[-1] / model.step), rtol=RTOL)
    else:
        run = simulate(Model(**words), times[-1], every=times[1] - times[0], rtol=RTOL)
    return np.array([run.series[name][run.time >= times[0]] for name in names]).T


def by_elements(system, start, times):
    """The same, from the nonlinear equations on the mesh, which the roots do not come from."""
    run = solve_ivp(
        lambda _, states: system.change(states.T).T,
        (0, times[-1]),
        start,
        method="Radau",
        t_eval=times,
        vectorized=True,
        max_step=(times[-1] - times[0]) / 12,  # a longer step would damp the cycle
        rtol=RTOL,
        atol=1e-2 * RTOL * system.spread(np.abs(system.totals(start))),
    )
    return system.totals(run.y.T)[:, ~system.is_lag]


def late_times(model, said):
    """A cycle or more, by when a disturbance should have grown or shrunk many times over."""
    span = SPAN_WITHOUT_ROOT
    if said["leading_root"]:
        root = complex(*said["leading_root"])
        growth = root.real if model.time == "continuous" else np.log(abs(root)) / model.step
        span = span if said["stable"] is None else E_FOLDINGS / abs(growth)
    return span + np.linspace(0, said["period"] or span / 4, 7)


def late_disturbance(model, state, said):
    """Its greatest size late in a run, as a multiple of the nudge."""
    system = state.system
    totals = system.totals(state.state)
    # Whatever is absent is let in, at a level that is small beside all that are present.
    small = 1e-2 * np.abs(totals[state.present]).min(initial=1)
    sizes = np.where(state.present, np.abs(totals), small)
    start = (1 + NUDGE) * state.state + NUDGE * small * system.spread(~state.present)
    times = late_times(model, said)
    if model.time == "continuous" and times[0] > MOST_CYCLES * (said["period"] or np.inf):
        late = by_elements(system, start, times)
    else:
        late = by_simulation(model, system, start, times)
    return np.max(np.abs(late - totals[~system.is_lag]) / sizes[~system.is_lag]) / NUDGE


def check_verdicts(model, others):
    result = equilibrium(model, rtol=RTOL)
    own = {key: getattr(result, key) for key in ("values", "stable", "leading_root", "period")}
    for state, said in zip(result._found, [own, *(result.others if others else [])], strict=False):
        size = late_disturbance(model, state.refined(RTOL)[0], said)
        seen = True if size < 0.5 else False if size > 2 else None
        assert said["stable"] is seen, (dict(said), size)


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(set(catalogue()) - NEVER_STILL - WITHOUT_VERDICT))
def test_every_example(name):
    check_verdicts(expanded(instar.example(name)), others=False)


@pytest.mark.parametrize("name", sorted(NEVER_STILL))
def test_the_other_examples_have_no_equilibrium(name):
    with pytest.raises(InputError, match="keep changing"):
        equilibrium(name)


def delayed_adults(draw):
    mean = draw(2, 6)
    timings = [
        {"duration": mean},
        {"duration": f"gamma(mean={mean}, sd={mean / 3})"},
        {"development": f"1 / ({mean} + adult / 300)"},
    ]
    young = {"mortality": draw(0.05, 0.2), "next": "adult", **timings[int(draw(0, 3))]}
    births = f"{np.exp(draw(1.5, 5))} * exp(-adult / 100)"
    return continuous({"young": young, "adult": {"mortality": 0.7, "produces": {"young": births}}})


def lagged_losses(draw):
    host = {"produces": {"host": 1}, "mortality": f"lag(host, {draw(0.3, 2.5)}) + 0.3 * enemy"}
    enemy = {"produces": {"enemy": f"lag(host, {draw(0.1, 2)})"}, "mortality": draw(0.3, 1.6)}
    return continuous({"host": host, "enemy": enemy})


def stalling_sizes(draw):
    births = {"n": {"rate": f"{draw(4, 20)} * food * (z > {draw(0.3, 0.6)})", "z": 0.1}}
    stage = {"state": {"z": [0.1, 2]}, "growth": {"z": f"{draw(0.2, 0.4)} * (2 * food - z)"}}
    food = {"initial": 1, "change": f"{draw(0.3, 2)} * (1 - food) - food * total(n, z ** 2)"}
    stage |= {"mortality": draw(0.6, 0.9), "produces": births}
    return continuous({"n": stage}, variables={"food": food})


def endless_ages(draw):
    rate = f"{np.exp(draw(1, 5))} * exp(-total(n, a > 2) / 50) * (a > 2)"
    stage = {
        "state": {"a": [0, np.inf]},
        "growth": {"a": 1},
        "produces": {"n": {"rate": rate, "a": 0}},
    }
    return continuous({"n": stage | {"mortality": f"{draw(0.3, 0.6)} + {draw(0, 0.2)} * a"}})


def spread_of_newborns(draw):
    rate = f"{np.exp(draw(1, 4.5))} * exp(-total(n, z > 3) / 50) * (z > 3)"
    births = {"n": {"rate": rate, "z": "uniform(0, 1)"}}
    stage = {"state": {"z": [0, 5]}, "growth": {"z": 1}, "mortality": draw(0.1, 0.4)}
    return continuous({"n": stage | {"produces": births}})


def yearly_steps(draw):
    births = f"{np.exp(draw(1, 3))} * exp(-lag(adult, {int(draw(1, 4))}) / 100)"
    adult = {"becomes": {"adult": draw(0.1, 0.8)}, "produces": {"young": births}}
    return discrete({"young": {"becomes": {"adult": draw(0.4, 0.9)}}, "adult": adult})


KINDS = [
    delayed_adults,
    lagged_losses,
    stalling_sizes,
    endless_ages,
    spread_of_newborns,
    yearly_steps,
]


def random_model(seed):
    stream = np.random.default_rng(seed)
    return KINDS[seed % len(KINDS)](lambda low, high: round(stream.uniform(low, high), 3))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3 * len(KINDS)))
def test_random_models(seed):
    check_verdicts(random_model(seed), others=True)
