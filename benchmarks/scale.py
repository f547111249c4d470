"""Ten times the usual size, the start-up of each command, and the first run ever."""

import sys
import tempfile
import tracemalloc

from timing import COMMAND, best, process, report

import instar

TENFOLD = {
    "replicates": lambda k: instar.viability("drought", until=100, replicates=20_000 * k, seed=1),
    "points of a sweep": lambda k: instar.sweep("two_stage", f"fertility=1:3:{100 * k}", threads=1),
    "points of a branch": lambda k: instar.bifurcate("ricker", "r=1:3", points=50 * k),
}
COMMANDS = (
    "check blowfly",
    "analyze oenothera",
    "simulate blowfly --until 500",
    "viability drought --until 100",
    "equilibrium blowfly",
    "bifurcate blowfly --vary q=1:10",
    "evolve oenothera --trait flower_intercept=-30:-20",
    "sweep two_stage --vary fertility=1:3",
)


def peak(job):
    tracemalloc.start()
    job()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size / 1e6


def main():
    for what, job in TENFOLD.items():
        large, usual = (lambda k=k, job=job: job(k) for k in (10, 1))
        report(f"ten times the {what}: time", *best(large, usual, repeats=1), at_most=15)
        report(f"ten times the {what}: Python's memory (MB)", peak(large), peak(usual), at_most=15)
    numpy = process(sys.executable, "-c", "import numpy")
    for line in COMMANDS:
        times = best(process(COMMAND, *line.split()), numpy, repeats=2)
        report(f"`instar {line}` / importing NumPy", *times)
    for line in COMMANDS[2:4]:
        with tempfile.TemporaryDirectory() as cache:
            run = process(COMMAND, *line.split(), INSTAR_CACHE=cache)
            report(
                f"`instar {line}`: first run ever / second", *best(run, run, repeats=1, warm=False)
            )
