"""What a model file means, worked out slowly and plainly, with nothing imported from Instar.

A model is the plain dict of its file. There are two routes, which check each other:

* `chain` cuts each stage into classes, on a mesh of midpoints, and lists the fates of each class
  during one step. Continuous time takes Euler steps. `projection`, `demography`, `equilibria` and
  `branching` answer questions about that chain, and `answers` extrapolates to a step of zero.
* `individuals` follows every individual, with its own traits and its own draws.

Start with `answers`, then `chain`.
"""
