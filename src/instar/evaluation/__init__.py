"""Expressions made runnable, and their derivatives.

`evaluate.py` runs them with NumPy; start there. `native.py` compiles them through LLVM for the
solvers, and `switches.py` and `thresholds.py` find where they jump.
"""
