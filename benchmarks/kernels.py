"""Integral projection models, against a hand-written midpoint kernel."""

import itertools

import numpy as np
from timing import best, report

import instar


def by_hand(intercept):
    z = -5 + 0.12 * (np.arange(100) + 0.5)

    def normal(mean, sd):
        return np.exp(-0.5 * ((z[:, None] - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))

    flower = 1 / (1 + np.exp(-intercept - 6.9 * z))
    kernel = (1 - flower) / (1 + np.exp(0.65 - 0.75 * z)) * normal(0.96 + 0.59 * z, 0.67)
    kernel = 0.12 * (kernel + flower * np.exp(1 + 2.2 * z) * 0.007 * normal(-0.08, 0.76))
    vector, growth = np.full(100, 0.01), 0.0
    while True:
        vector = kernel @ vector
        earlier, growth = growth, vector.sum()
        vector /= growth
        if abs(growth - earlier) < 1e-10:
            return growth


def main():
    model, values = (
        instar.example("oenothera"),
        itertools.cycle(np.linspace(-18.2, -17.8, 1000).tolist()),
    )
    times = best(
        lambda: instar.analyze(model.with_parameters(flower_intercept=next(values))).lambda_,
        lambda: by_hand(next(values)),
        repeats=200,
    )
    report("new parameters to lambda, primrose / hand-written NumPy", *times, at_most=5)
