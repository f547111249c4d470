"""`equilibrium`, `bifurcate` and `analyze --invader`.

Every model is seen as one finite system, whose steady states are found and followed by
`numerics/continuation`; the roots of its Jacobian decide stability. Start with `commands.py`.
"""
