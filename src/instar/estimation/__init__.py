"""From observations to models.

`census/` builds a model from records of marked individuals (`build`). `series/` fits the
parameters of a given model to counts over time (`fit` and `fit_fertility`).
"""
