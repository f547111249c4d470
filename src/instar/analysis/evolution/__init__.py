"""`evolve`: singular strategies, by adaptive dynamics.

Start with `fitness.py`, the growth of a rare mutant among residents at equilibrium. `result.py`
finds where its gradient is zero, and classifies those points.
"""
