"""Methods for models in discrete time.

Start with `projection/`, which turns the fates into a matrix over classes. `kernels/` does the same
on a mesh, `stepping/` projects a population forward, `demography/` analyses the matrix, and
`stochastic/` makes random runs.
"""
