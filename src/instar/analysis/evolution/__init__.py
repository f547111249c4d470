"""`evolve`: singular strategies, by adaptive dynamics.

Fitness is the growth of a rare mutant: among residents at equilibrium in `fitness.py`, and along
the course of residents that never settle in `by_runs.py`. `strategies.py` finds where its gradient
is zero at equilibria. Start with `result.py`, which chooses between them and classifies the points.
"""
