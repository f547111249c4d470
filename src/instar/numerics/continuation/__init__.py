"""Equilibria, their stability, and how they change with a parameter.

Start at `dynamics.py`, the form in which every model arrives here. `newton.py` solves for an
equilibrium from a guess, with derivatives from `jacobians.py`, and `steady_state.py` gives its
eigenvalues. `curves.py` is pseudo-arclength continuation. It serves `steady_search.py`, which finds
equilibria without a guess (with `feeding.py` and `spurious.py`), and `branches/`, which follows
them along one parameter. `plane/` follows their bifurcations in two. With many classes,
`feedbacks.py` gives the Jacobian in the form that `large/` solves with. `period_map.py` puts a
model with repeating actions in the same form.
"""
