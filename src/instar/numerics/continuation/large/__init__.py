"""Linear algebra for systems in discrete time that have too many classes for a full matrix.

Start at `jacobian.py`, which holds a Jacobian as a life cycle plus a few feedbacks. `solving.py`
solves linear systems with it, by a Krylov method. `roots.py` gives its leading roots, and shows
that none was missed: from `characteristic.py` and `zeros.py` for ages, or else from `arnoldi.py`.
"""
