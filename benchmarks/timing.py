"""Timing and reporting for the benchmarks. Every figure is a ratio of times from one run."""

import os
import subprocess
import sys
import time
from pathlib import Path

DATA = Path(os.environ.get("INSTAR_DATA", Path(__file__).parents[2] / "shared" / "data"))
COMMAND = str(Path(sys.executable).with_name("instar"))


def best(*jobs, repeats=7, warm=True):
    """The shortest time of each job. They take turns, so that a busy spell affects them all."""
    for job in jobs if warm else ():
        job()
    times = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for position, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            times[position] = min(times[position], time.perf_counter() - start)
    return times


def process(*arguments, **environment):
    return lambda: subprocess.run(
        arguments, check=True, capture_output=True, env=os.environ | environment
    )


def report(what, first, second, at_most=None, at_least=None):
    ratio = first / second
    target = f"<= {at_most}" if at_most else f">= {at_least}" if at_least else ""
    met = (at_most is None or ratio <= at_most) and (at_least is None or ratio >= at_least)
    verdict = ("met" if met else "MISSED") if target else ""
    print(
        f"| {what} | {ratio:.3g} | {target} | {verdict} | {first:.3g} / {second:.3g} |", flush=True
    )


def skipped(what, reason):
    print(f"| {what} | | | skipped | {reason} |", flush=True)
