"""Linear algebra for non-negative matrices, by Perron-Frobenius theory.

Start at `operators.py`, which picks the method. For a matrix with explicit entries, `spectrum.py`
splits its `graph.py` into irreducible blocks, `perron.py` finds each block's growth rate, and
`resolvent.py` solves linear systems. For a kernel on a mesh, `blocks.py` applies it without forming
it, and `krylov.py` finds its growth rate. `batch_kernel.py` is compiled, for whole databases.
"""
