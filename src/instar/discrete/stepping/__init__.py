"""The deterministic map from one census to the next.

Start with `stepper.py`. `trajectory.py` collects a run into series, and `dynamics.py` offers the
same map to the search for equilibria.
"""
