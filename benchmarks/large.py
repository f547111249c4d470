"""Equilibria of large models in discrete time, and how their cost grows with the classes."""

import sys
import warnings

from timing import COMMAND, best, process, report

import instar


def by_age(ages):
    """The same life, cut into this many steps."""
    births = f"{100 / ages} * (age >= {ages // 5}) * exp(-N / 1000)"
    stage = {"ages": [0, ages - 1], "becomes": {"N": 1 - 5 / ages}, "produces": {"N": births}}
    return instar.Model(time="discrete", stages={"N": stage})


def two_traits():
    newborn = {"x": "normal(0, 0.3)", "y": "normal(0, 0.3)"}
    growth = {"x": "normal(0.4 + 0.6 * x, 0.25)", "y": "normal(0.5 * y + 0.2 * x, 0.25)"}
    stage = {
        "state": {"x": [-3, 4], "y": [-3, 4]},
        "becomes": {"N": {"rate": 0.6, **growth}},
        "produces": {"N": {"rate": "exp(0.5 * (x + y) - N / 1000)", **newborn}},
        "initial": {"count": 100, **newborn},
    }
    return instar.Model(time="discrete", stages={"N": stage})


def solved(model, **options):
    return lambda: instar.equilibrium(model, **options).to_dict()


def main():
    warnings.simplefilter("ignore", instar.InstarWarning)  # a given mesh has no error estimate
    times = best(
        process(COMMAND, "equilibrium", "platte_thistle"),
        process(sys.executable, "-c", "import numpy"),
        repeats=3,
    )
    report("`instar equilibrium platte_thistle` / importing NumPy", *times, at_most=20)
    times = best(solved(by_age(10_000)), solved(by_age(1_000)), repeats=2)
    report("equilibria and roots with 10,000 ages / with 1,000", *times, at_most=10)
    times = best(solved(two_traits(), mesh=120), solved(two_traits(), mesh=60), repeats=2)
    report("the same with two traits, on 14,400 classes / on 3,600", *times, at_most=8)
