"""The figures of results, drawn with Matplotlib, which is imported only when one is asked for.

A painter is a function of a result and one set of axes. It raises `Undefined` if its figure does
not apply. Start with `figures.py`, which lists each result's painters and lays out their panels.
"""
