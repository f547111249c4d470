"""The limit of rarity, against closed forms and against arithmetic with 300 digits."""

import decimal
import math
import random
from decimal import Decimal

import numpy as np
import pytest
from helpers import close, codes, discrete, message

from instar import analyze
from instar.evaluation.evaluate import Program, parameter_values
from instar.expressions.trees import leaf
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run.rarity import rarity

PARAMETERS = {"k": 3.0, "zero": 0.0, "half": 0.5}


def with_rate(rate, **words):
    stages = {"a": {"produces": {"a": rate}}, "b": {}}
    return discrete(stages, parameters=PARAMETERS, **words)


def limit_at(model, a, b):
    rare = rarity(model).model
    routes = life_cycle(rare).lives["a"].routes
    known = parameter_values(rare) | {
        leaf("count", "a"): np.float64(a),
        leaf("count", "b"): np.float64(b),
    }
    return float(Program([routes[0].rate], known)({})[0])


@pytest.mark.parametrize(
    ("rate", "limit"),
    [
        ("2 / (1 + a + b)", 2),
        ("(1 - exp(-k * (a + b))) / (a + b)", 3),
        ("(1 - (1 + 2 * a / k) ** -k) / a", 2),
        ("(1 - (k / (k + 2 * a)) ** k) / a", 2),
        ("(1 - (1 - exp(-a)) / a) / a", 0.5),
        ("log(1 + k * a) / a", 3),
        ("a / (zero + a)", 1),
        ("a / (half + a)", 0),
        ("max(0, 1 - k / a)", 0),
        ("min(2, k / (a + b))", 2),
        ("1 + exp(-k / a)", 1),
        ("1 + a ** half", 1),
        ("1 + a ** zero", 2),
        ("2 if a + b < k else 1", 2),
        ("interp(a, [0, 10], [k, 0])", 3),
        ("interp(a, [0, 10], [0, 20]) / a", 2),
        ("logistic(1 - log(a))", 1),
        ("1 + ceil(a)", 2),
        ("total(a, 2) / total(a, 2)", 1),
        (lambda a, b: (1 - math.exp(-3 * (a + b))) / (a + b), 3),
    ],
)
def test_a_limit_that_is_free_of_proportions(rate, limit):
    model = with_rate(rate)
    assert rarity(model).is_linear
    assert analyze(model).lambda_ == close(limit)


@pytest.mark.parametrize(
    ("rate", "at_one_to_four"),
    [
        ("min(1, 1000 * a / b)", 1),  # flat wherever one would think to probe
        ("min(a, b) / b", 0.25),
        ("2 * a * b / (a + b) / a", 1.6),
        ("a / (b if b > 0 else 1)", 0.25),
        ("1 if a > 0 else 0", 1),
        ("2 if a > 0.2 * b else 1", 2),
        ("(1 - exp(-a)) / b", 0.25),
        ("sqrt(a * b) / b * exp(-a)", 0.5),
        ("a / (a + b + 1e-9)", 0.2),
        ("a / max(b, 1e-12)", 0.25),
        (lambda a, b: a / (a + b), 0.2),
    ],
)
def test_a_limit_that_keeps_proportions(rate, at_one_to_four):
    model = with_rate(rate)
    assert not rarity(model).is_linear
    assert limit_at(model, 1, 4) == limit_at(model, 1e9, 4e9) == close(at_one_to_four)


def test_a_guard_against_dividing_by_zero_is_ignored_and_said_to_be():
    result = analyze(with_rate("2 * a / (a + 1e-9)"))
    assert result.lambda_ == 2
    assert "for 0 (1e-09)" in message(result, "guard")


@pytest.mark.parametrize("rate", ["k / a", "a ** -0.3", "exp(1 - half * log(a))", "b / a ** 2"])
def test_no_limit_is_no_growth_rate(rate):
    result = analyze(with_rate(rate))
    assert result.lambda_ is None
    assert result.undefined["lambda"]


def test_the_limit_follows_the_parameters():
    model = with_rate("2 * a / (zero + a) + 1")
    values = [analyze(model.with_parameters(zero=h)).lambda_ for h in (0, 5, 0)]
    assert values == [3, 1, 3]


def test_a_parameter_that_is_zero_keeps_its_sensitivity():
    result = analyze(with_rate("2 / (1 + a) + k * zero * exp(-a)"))
    assert result.parameters.zero.sensitivity == close(3)


def test_a_capacity_that_is_sometimes_zero():
    model = with_rate("2 * good / (good + a)", inputs={"good": "choice([0, 1], [1, 3])"})
    assert analyze(model).lambda_ == close(1.5)
    assert "proportions" not in codes(analyze(model))


def random_rate(stream, depth):
    """Positive wherever a and b are."""
    if depth == 0:
        return stream.choice(["a", "b", "a", "b", "k", "half", "(a + b)"])
    x, y, z = (random_rate(stream, depth - stream.choice([1, 1, depth])) for _ in range(3))
    forms = [
        f"({x} + {y})",
        f"({x} * {y})",
        f"({x} / {y})",
        f"({x} / {y})",
        f"min({x}, {y})",
        f"max({x}, {y})",
        f"(1 - exp(-{x}))",
        f"({x} / (1 + {y}))",
        f"(1 - 1 / (1 + {x}))",
        f"sqrt({x})",
        f"({x} if {y} > k * {z} else {z})",
    ]
    return stream.choice(forms)


def precisely(rate, a, b):
    names = {name: Decimal(value) for name, value in PARAMETERS.items()}
    names |= {"a": a, "b": b, "exp": Decimal.exp, "sqrt": Decimal.sqrt}
    return float(eval(rate, names))


@pytest.mark.parametrize("seed", range(6))
def test_random_rates_have_the_limit_that_many_digits_show(seed):
    stream = random.Random(seed)
    for _ in range(50):
        rate = random_rate(stream, 3)
        with decimal.localcontext(prec=600):
            expected = precisely(rate, Decimal("1.3e-100"), Decimal("3.1e-100"))
        found = limit_at(with_rate(rate), 1.3, 3.1)
        assert found == (close(expected, abs=1e-6) if expected < 1e6 else math.inf), rate


@pytest.mark.parametrize(
    ("rate", "limit", "is_guarded"),
    [
        ("0.5 + a ^ 4 / (a ^ 4 + (half / 100) ^ 4)", 0.5, False),
        ("2e-6 / (a + 1e-6)", 2, False),
        ("2 if a > 1e-12 else 1", 2, True),
        ("2 if a > 1e-3 else 1", 1, False),
    ],
)
def test_only_a_plain_small_constant_is_a_guard(rate, limit, is_guarded):
    result = analyze(with_rate(rate))
    assert result.lambda_ == close(limit)
    assert ("guard" in [notice.code for notice in result.warnings]) is is_guarded
