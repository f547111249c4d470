"""Bifurcations followed as curves in the plane of two parameters.

The equilibria form a surface over the plane (`surface.py`), and a bifurcation is a curve on it
along which a test function is zero (`conditions.py`). `corrector.py` finds one point of that curve,
and `boundaries.py` steps from point to point. Start at `boundaries.py`.
"""
