"""Equilibria and branches, in units of one blowfly run by jitcdde."""

import delays
from timing import best, report

import instar


def main():
    solve = delays.jitcdde_run()
    for name, most in (("blowfly", 20), ("fish", 80)):
        model = instar.example(name)
        times = best(
            lambda model=model: instar.equilibrium(model).roots, lambda: solve(1e-6), repeats=5
        )
        report(f"{name}'s equilibria and roots / a jitcdde run", *times, at_most=most)
    model = instar.example("blowfly")
    times = best(
        lambda: instar.bifurcate(model, "q=1:10", points=100).points,
        lambda: instar.equilibrium(model).roots,
        repeats=3,
    )
    report("a 100-point branch / its first point", *times, at_most=20)
