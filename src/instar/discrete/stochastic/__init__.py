"""Random runs in discrete time: in random weather, and with whole individuals.

Without traits, `replicate_plan.py` lays the fates out class by class, and the compiled
`replicate_kernel.py` and `whole_moves.py` draw them for a block of replicates; start with
`replicates.py`. With traits, `mesh_replicates.py` runs expected numbers on a mesh, or the
individuals of `agents.py`. `matrix_products.py` finds the stochastic growth rate of a matrix.
"""
