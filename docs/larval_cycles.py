"""The period of cycles against adult lifespan, under four kinds of larval competition.

It prints the table in equilibria.md and draws its figure. The models are those of the example
`larval_competition`, one at a time, with eggs on a logarithmic scale. The example's trait for an
adult's fecundity is here summed into a variable, which gives the same dynamics at less cost.
"""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import CubicSpline

import instar

LOG_EGGS = {"death": (4, 17), "maturation": (1.5, 5), "pupae": (5, 7.5), "fecundity": (5, 7.5)}
"""A range that holds the onset of cycles."""
LIFESPANS = (0.1, 1)
SIMULATED = (0.2, 0.5, 1)
BEYOND_ONSET = 2
"""Runs have this many times the eggs with which cycles start."""
GENERATIONS = 150


def model(kind):
    larva = {"duration": 1, "mortality": 1, "next": "adult"}
    adult = {"mortality": "1 / lifespan", "initial": 0.01}
    eggs = "exp(log_eggs) / lifespan"
    variables = {}
    if kind == "death":
        larva["mortality"] = "1 + larva"
    elif kind == "maturation":
        larva = {"development": "1 / (1 + larva)", "mortality": 1, "next": "adult"}
    else:
        variables["crowding"] = {"initial": 0, "change": "larva - lag(larva, 1)"}
    if kind == "pupae":
        larva["next"] = {"adult": "exp(-crowding)"}
    elif kind == "fecundity":
        # The adults, each counted by the share of its fecundity that crowding has left it.
        change = "entries(adult) * exp(-crowding) - layers / lifespan"
        variables["layers"] = {"initial": 0.01, "change": change}
        eggs += " * layers / adult"
    return instar.Model(
        time="continuous",
        parameters={"log_eggs": LOG_EGGS[kind][0], "lifespan": 0.5},
        variables=variables,
        stages={"larva": larva, "adult": adult | {"produces": {"larva": eggs}}},
    )


def maturation_time(kind, log_eggs):
    """At equilibrium. Slow growth must bring survival, exp(-time), down to one egg in all."""
    return log_eggs if kind == "maturation" else 1


def onset(kind):
    """The Hopf curve on which the equilibrium loses its stability."""
    box = {"log_eggs": LOG_EGGS[kind], "lifespan": LIFESPANS}
    curves = instar.bifurcate(model(kind), box, points=30).curves
    [curve] = [one for one in curves if one.kind == "hopf" and all(one.changes_stability)]
    return curve


def simulated_period(kind, log_eggs, lifespan):
    """As a multiple of the maturation time."""
    time = maturation_time(kind, log_eggs)
    changes = {"log_eggs": log_eggs, "lifespan": lifespan}
    run = instar.simulate(model(kind), GENERATIONS * time, set=changes, rtol=1e-2)
    return run.cycles["adult"].period / time


def main():
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    print("| acts on | adult lifespan | eggs at onset | period at onset | simulated period |")
    for kind, style in zip(LOG_EGGS, ("-", "-", "-", "--"), strict=True):
        curve = onset(kind)
        log_eggs = np.array(curve.value)
        periods = np.divide(curve.period, maturation_time(kind, log_eggs))
        left.semilogy(curve.second, np.exp(log_eggs), style, label=kind)
        [line] = right.plot(curve.second, periods, style)
        between = CubicSpline(curve.second, np.transpose([log_eggs, periods]))
        for lifespan in SIMULATED:
            start, period = between(lifespan)
            seen = simulated_period(kind, start + math.log(BEYOND_ONSET), lifespan)
            right.plot(lifespan, seen, "o" if style == "-" else "x", color=line.get_color())
            print(f"| {kind} | {lifespan} | {math.exp(start):.4g} | {period:.3f} | {seen:.3f} |")
    lifespan = "adult lifespan (uncrowded larval periods)"
    left.set(title="Cycles start above each curve", xlabel=lifespan, ylabel="eggs in a life")
    left.legend(title="competition acts on")
    right.set(title="Period at onset (lines) and in runs (marks)", xlabel=lifespan)
    right.set(ylabel="period / maturation time")
    figure.savefig(Path(__file__).parent / "figures" / "larval_cycles.png", dpi=80)


if __name__ == "__main__":
    main()
