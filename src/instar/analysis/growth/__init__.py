"""`analyze`: long-run growth, lifetimes, structure and sensitivities.

From the dominant eigenvalue of a matrix or kernel, or the root of the Euler-Lotka equation. Start
with `result.py`, which defines the keys; `matrices.py`, `kernels.py`, `continuous.py` and
`periodic.py` supply them. `batch.py` does a whole database.
"""
