"""The cost of thirty sensitivities, and of the slowest reports."""

import sys
import tempfile
from pathlib import Path

from timing import COMMAND, best, process, report

import instar

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import many_parameters

QUESTIONS = {
    "`analyze`, ten stages with delays": lambda: instar.analyze(many_parameters.instars()),
    "`analyze`, growth in size": lambda: instar.analyze(many_parameters.fish()),
    "`equilibrium`, ten stages with delays": lambda: instar.equilibrium(many_parameters.instars()),
}
SLOWEST_REPORTS = ("fish", "tree", "larval_competition")


def report_seconds(name):
    """Of the whole command, imports included. An untimed run fills the solvers' cache."""
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "page.html"
        [seconds] = best(process(COMMAND, "report", name, "-o", page), repeats=3)
    return seconds


def main():
    for name, ask in QUESTIONS.items():
        times = best(lambda ask=ask: ask().parameters, ask, repeats=3)
        report(f"{name}: with 30 sensitivities / without", *times)
    for name in SLOWEST_REPORTS:
        report(f"`instar report {name}`, elapsed time / 5 s", report_seconds(name), 5, at_most=1)
