"""The engines for models in continuous time.

`trajectory.py` picks a method for a run; start there. `delay/` solves stages whose members are
alike, and `transport/` those with ages and sizes. `individuals/` follows whole individuals,
`renewal/` finds the growth of a rare population, and `galerkin/` the equations for equilibria.
`points/`, `meshes.py` and `failures.py` hold what several of them share.
"""
