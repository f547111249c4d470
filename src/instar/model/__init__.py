"""A model as validated, frozen data, in the words of the model file.

Shorthand is resolved when a `Stage` or a `Model` is made, and `rules.py` checks how the parts fit.
`scope.py` looks names up. Start with `model.py`. What the words mean is left to `lifecycle/`.
"""
