"""A trait that never changes splits a cohort into blocks, which are followed apart."""

import numpy as np
import pytest
from helpers import continuous
from scipy.integrate import quad_vec

import instar


@pytest.mark.parametrize("is_drawn_again", [False, True])
def test_survivorship_is_a_mixture_over_the_trait(is_drawn_again):
    """The young mature at the rate 1. Adults keep their quality, or else draw another."""
    quality = "uniform(0, 1)"
    young = {"state": {"q": [0, 1]}, "mortality": "q"}
    young["becomes"] = {"adult": {"rate": 1, "q": quality if is_drawn_again else "q"}}
    adult = {"state": {"q": [0, 1]}, "mortality": "0.5 + q / 4"}
    adult["produces"] = {"young": {"rate": 2, "q": quality}}
    table = instar.analyze(continuous({"young": young, "adult": adult})).life_table
    ages = table.age[:60]

    def alive(first, second):
        leaving = 1 + first
        dying = 0.5 + second / 4
        grown = (np.exp(-dying * ages) - np.exp(-leaving * ages)) / (leaving - dying)
        return np.exp(-leaving * ages) + grown

    def mean(function):
        return quad_vec(function, 0, 1)[0]

    exact = mean(lambda q: mean(lambda again: alive(q, again)) if is_drawn_again else alive(q, q))
    assert table.survivorship[:60] == pytest.approx(exact, abs=2e-5)
