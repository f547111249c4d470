"""Equilibria along one parameter, by pseudo-arclength continuation, and their bifurcations.

Start with `diagram.py`, which finds every `Branch` and collects its special points.
"""
