"""Characteristic equations in closed form, and their roots by brute force."""

import numpy as np
from scipy.optimize import brentq


def roots_in_box(function, reals, highest, rows=200):
    """By Newton's method from a grid; one of each conjugate pair, from the right."""
    points = (np.linspace(*reals, 7)[:, None] + 1j * np.linspace(0, highest, rows)).ravel()
    with np.errstate(all="ignore"):
        for _ in range(60):
            slopes = (function(points + 1e-6) - function(points - 1e-6)) / 2e-6
            steps = function(points) / slopes
            points = points - steps
    found = points[(np.abs(steps) < 1e-10) & (points.real > reals[0])]
    roots = []
    for root in sorted(found.real + 1j * np.abs(found.imag), key=lambda root: -root.real):
        if all(abs(root - other) > 1e-6 for other in roots):
            roots.append(root)
    return roots


class Daphnia:
    """The model of flea_root.toml. Length is L - (L - 0.8) exp(-0.11 a), so every integral over
    age is a sum of exponentials."""

    RATE = 0.11

    def __init__(self, mortality, capacity):
        self.mortality = mortality
        self.maturity = brentq(self._excess_offspring, 1, 1000, xtol=1e-13)
        self.limit = self._limit(self.maturity)
        self.feeding = self.limit / 3.5
        self.food = 0.14 * self.feeding / (1 - self.feeding)
        self.births = 0.5 * (capacity - self.food) / (0.007 * self.feeding)
        self.births /= self._area(self.limit, 0, 0)

    def _limit(self, maturity):
        """The asymptotic length at which 2.5 is reached at this age."""
        left = np.exp(-self.RATE * maturity)
        return (2.5 - 0.8 * left) / (1 - left)

    def _excess_offspring(self, maturity):
        limit = self._limit(maturity)
        return limit / 3.5 * self._area(limit, maturity, 0) - 1

    def _beyond(self, age, rate):
        return np.exp(-(self.mortality + rate) * age) / (self.mortality + rate)

    def _area(self, limit, age, root):
        """The discounted integral of squared length from an age."""
        gap = limit - 0.8
        terms = (limit**2, -2 * limit * gap, gap**2)
        return sum(term * self._beyond(age, root + k * self.RATE) for k, term in enumerate(terms))

    def _area_by_feeding(self, age, root):
        def length(rate):
            later = self._beyond(age, rate + self.RATE)
            return self.limit * self._beyond(age, rate) - (self.limit - 0.8) * later

        return 2 * 3.5 * self.RATE / (root + self.RATE) * (length(0) - length(root + self.RATE))

    def characteristic(self, root):
        age, limit, feeding = self.maturity, self.limit, self.feeding
        longer = 3.5 * self.RATE * -np.expm1(-(root + self.RATE) * age) / (root + self.RATE)
        growth = self.RATE * (limit - 0.8) * np.exp(-self.RATE * age)
        newly_mature = 2.5**2 * np.exp(-self.mortality * age) * longer / growth
        offspring = 1 / feeding + feeding * (self._area_by_feeding(age, root) + newly_mature)
        intake = self._area(limit, 0, 0) + feeding * self._area_by_feeding(0, root)
        by_food = self.births * 0.14 / (0.14 + self.food) ** 2
        renewal = 1 - feeding * self._area(limit, age, root)
        grazing = 0.007 * feeding * self._area(limit, 0, root)
        return (root + 0.5 + 0.007 * by_food * intake) * renewal + grazing * by_food * offspring

    def roots(self):
        return roots_in_box(self.characteristic, (-0.9 * self.mortality, 1), 5)
