"""Delay equations and structured models, against jitcdde, deSolve and a method of lines."""

import contextlib
import functools
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from timing import best, report, skipped

import instar

TIMES = np.arange(0, 500.1, 0.5)
JUVENILES = instar.simulate("blowfly", 15.6, rtol=1e-12).series["juvenile"][-1]
FIGURES = Path(__file__).parents[1] / "docs" / "figures"
# The founders are adults at t = 0, and nobody matures before tau, so the peers start there.
DESOLVE = """
library(deSolve)
slope <- function(t, y, p) {
  past <- if (t < 31.2) 100 * exp(-0.27 * (t - 15.6)) else lagvalue(t - 15.6, 1)
  maturing <- 0.91 * 8.5 * past * exp(-past / 600)
  laying <- 8.5 * y[1] * exp(-y[1] / 600)
  list(c(maturing - 0.27 * y[1], laying - maturing + log(0.91) / 15.6 * y[2]))
}
for (tolerance in 10^-(4:10)) {
  run <- function() dede(c(100 * exp(-0.27 * 15.6), JUVENILES),
                         c(15.6, seq(16, 500, 0.5)), slope, NULL,
                         rtol = tolerance, atol = 1e-9)
  cat(min(replicate(3, system.time(out <- run())[3])), run()[-1, 2], "\\n")
}
"""


@functools.cache
def jitcdde_run():
    """A function from tolerance to the adults from day 16 on, compiled once."""
    import symengine
    from jitcdde import jitcdde, t, y

    warnings.simplefilter("ignore")
    past = y(0, t - 15.6)
    maturing, laying = (8.5 * n * symengine.exp(-n / 600) for n in (past, y(0)))
    juveniles = laying - 0.91 * maturing + np.log(0.91) / 15.6 * y(1)
    solver = jitcdde([0.91 * maturing - 0.27 * y(0), juveniles], verbose=False)
    with (
        tempfile.TemporaryDirectory() as empty,
        contextlib.chdir(empty),
    ):  # it reads any project here
        solver.compile_C(simplify=False, do_cse=False)

    def run(tolerance=1e-5):
        solver.purge_past()
        for time in np.linspace(0, 15.6, 157):
            solver.add_past_point(
                time, [100 * np.exp(-0.27 * time), JUVENILES], [-27 * np.exp(-0.27 * time), 0]
            )
        solver.set_integration_parameters(rtol=tolerance, atol=1e-10, first_step=0.01)
        solver.adjust_diff(1e-6)
        return np.array([solver.integrate(time)[0] for time in TIMES[32:]])

    return run


def curve(solve, settings, exact, repeats=5):
    """Pairs of error, as a share of the largest value, and time."""
    return np.array(
        [
            (
                np.abs(solve(s) - exact).max() / exact.max(),
                *best(functools.partial(solve, s), repeats=repeats, warm=False),
            )
            for s in settings
        ]
    )


def time_at(points, error):
    order = np.argsort(points[:, 0])
    return float(np.exp(np.interp(np.log(error), *np.log(points[order]).T)))


def draw(curves, name, title):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for label, points in curves.items():
        axes.loglog(*points.T, "o-", label=label)
    axes.set(xlabel="largest error, as a share of the peak", ylabel="time (s)", title=title)
    axes.legend()
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=90)


def blowflies():
    model = instar.example("blowfly")

    def ours(rtol, until=500):
        return instar.simulate(model, until, every=0.5, rtol=rtol).series["adult"][32:]

    exact = ours(1e-12)
    # They take turns, so that a busy spell affects both.
    rounds = [
        (
            curve(ours, 10.0 ** -np.arange(2, 10), exact, 10),
            curve(jitcdde_run(), 10.0 ** -np.arange(4, 10), exact, 2),
        )
        for _ in range(5)
    ]
    curves = {
        "Instar": np.min([own for own, _ in rounds], axis=0),
        "jitcdde": np.min([peer for _, peer in rounds], axis=0),
    }
    if shutil.which("Rscript"):
        lines = subprocess.run(
            ["Rscript", "-"],
            input=DESOLVE.replace("JUVENILES", str(JUVENILES)),
            capture_output=True,
            text=True,
        ).stdout.splitlines()
        rows = np.array([line.split() for line in lines], dtype=float)
        if len(rows):
            curves["deSolve"] = np.column_stack(
                [np.abs(rows[:, 1:] - exact).max(axis=1) / exact.max(), rows[:, 0]]
            )
    for peer, target in (("jitcdde", 10), ("deSolve", 40)):
        for error in (1e-3, 1e-5) if peer in curves else ():
            report(
                f"blowflies: {peer} / Instar, at an error of {error:g}",
                time_at(curves[peer], error),
                time_at(curves["Instar"], error),
                at_least=target,
            )
    if "deSolve" not in curves:
        skipped("blowflies: deSolve", "R or deSolve is absent")
    report(
        "blowflies: 50,000 / 5,000 days",
        *best(lambda: ours(1e-6, 50_000), lambda: ours(1e-6, 5_000)),
        at_most=12,
    )
    draw(curves, "delays.png", "Blowflies to day 500")


def method_of_lines(cells):
    """The blowflies by age: third-order upwind differences, and SciPy's RK45."""
    width = 45 / cells
    adult = (np.arange(cells) + 0.5) * width > 15
    mortality = np.where(adult, 0.27, 0.0063)

    def slopes(_, n):
        adults = n[adult].sum() * width
        births = 8.5 * np.exp(-adults / 600) * adults
        padded = np.concatenate([[2 * births - n[0]], n, [2 * n[-1] - n[-2]]])
        faces = np.append(births, (5 * n + 2 * padded[2:] - padded[:-2]) / 6)
        return -np.diff(faces) / width - mortality * n

    return (
        solve_ivp(slopes, (0, 200), 10.0 * ~adult, t_eval=[50, 100, 200], rtol=1e-7, atol=1e-7)
        .y[adult]
        .sum(axis=0)
        * width
    )


def structured():
    fish = instar.example("fish")

    def roach():
        return instar.simulate(fish, 500, every=500, rtol=1e-2).series["predator"][-1]

    what = f"fish (predator off by {abs(roach() / 1.36532e-4 - 1):.0e}) / jitcdde's blowflies"
    report(what, *best(roach, jitcdde_run()), at_most=14)

    def by_age(method):
        return lambda rtol: instar.simulate(
            "blowfly_by_age", 200, every=50, method=method, rtol=rtol
        ).series["adults"][[1, 2, 4]]

    exact = np.array([3472.3066, 203.30747, 567.47380])
    curves = {name: curve(by_age(name), rtols, exact, 1) for name, rtols in
              (("ebt", (0.3, 3e-2, 3e-3)), ("grid", (0.3, 3e-2, 3e-3)),
              ("leslie", (0.9, 0.5, 0.2)))}  # fmt: skip
    curves["SciPy, method of lines"] = baseline = curve(
        method_of_lines, (90, 180, 360, 720, 1440), exact, 1
    )
    for name in ("ebt", "grid"):
        report(
            f"blowflies by age: method of lines / {name}, at an error of 2e-4",
            time_at(baseline, 2e-4),
            time_at(curves[name], 2e-4),
        )
    draw(curves, "structured.png", "Blowflies by age to day 200, with refinement")


def main():
    blowflies()
    structured()
