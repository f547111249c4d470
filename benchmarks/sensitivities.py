"""The cost of thirty sensitivities, and of the slowest reports."""

import sys
import time
from pathlib import Path

from timing import best, report

import instar

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import many_parameters

QUESTIONS = {
    "`analyze`, ten stages with delays": lambda: instar.analyze(many_parameters.instars()),
    "`analyze`, growth in size": lambda: instar.analyze(many_parameters.fish()),
    "`equilibrium`, ten stages with delays": lambda: instar.equilibrium(many_parameters.instars()),
}
SLOWEST_REPORTS = ("fish", "tree", "larval_competition")


def cpu_seconds(name):
    start = time.process_time()
    assert instar.report(name).html
    return time.process_time() - start


def main():
    for name, ask in QUESTIONS.items():
        times = best(lambda ask=ask: ask().parameters, ask, repeats=3)
        report(f"{name}: with 30 sensitivities / without", *times)
    for name in SLOWEST_REPORTS:
        seconds = min(cpu_seconds(name), cpu_seconds(name))
        report(f"the report of {name}, warm CPU time / 5 s", seconds, 5, at_most=1)
