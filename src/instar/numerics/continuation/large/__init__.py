"""Linear algebra for systems that have too many classes for a full matrix.

Start at `jacobian.py`, which holds a Jacobian as a life cycle plus a few feedbacks. `solving.py`
solves linear systems with it, by a Krylov method. `roots.py` gives its leading roots, and shows
that none was missed: for ages from the characteristic polynomial (`loops.py`, `characteristic.py`
and `zeros.py`), or else from `arnoldi.py`. `flow.py` has the Jacobian and the roots in continuous
time.
"""
