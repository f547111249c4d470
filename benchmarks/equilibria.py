"""Equilibria and branches, in units of one blowfly run by jitcdde."""

import delays
from timing import best, report

import instar


def main():
    solve = delays.jitcdde_run()
    for name, most in (("blowfly", 20), ("fish", 80)):
        model = instar.example(name)
        roots, reached, peer = best(
            lambda model=model: instar.equilibrium(model).roots,
            lambda model=model: instar.equilibrium(model).reached,
            lambda: solve(1e-6),
            repeats=5,
        )
        report(f"{name}'s equilibria and roots / a jitcdde run", roots, peer, at_most=most)
        report(f"whether {name}'s start leads there / a jitcdde run", reached, peer)
    model = instar.example("blowfly")
    times = best(
        lambda: instar.bifurcate(model, "q=1:10", points=100).points,
        lambda: instar.equilibrium(model).roots,
        repeats=3,
    )
    report("a 100-point branch / its first point", *times, at_most=20)
