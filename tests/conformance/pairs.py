"""The questions, the models that each is put to, and how a pair is judged."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pytest

import instar
from conformance import chance, questions, refusals
from conformance.catalogue import FAMILIES


def is_discrete(case):
    return case.time == "discrete"


def is_continuous(case):
    return case.time == "continuous"


def is_steady(case):
    return not case.has_random_weather


def is_random(case):
    return case.has_random_weather


def can_repeat(case):
    """With the period of the season."""
    return is_steady(case) and not case.says(r'\bt\b|"inputs"')


def has_steady_variables(case):
    """`analyze` holds them at their initial values, which a run does not."""
    return not case.says('"heat"')


def is_quick_to_run(case):
    """For dozens of generations, with a second life cycle beside it."""
    return is_discrete(case) or not (questions.has_two_axes(case) or case.says(r"self\."))


def has_events(case):
    return case.says('"events"')


def lasts(case):
    """Founders make no difference in the long run."""
    return not all(word.name.startswith("founders") for word in case.words)


def is_typical(case):
    """Words that differ only in a distribution are represented by the first of them."""
    family = case.words[0].family
    is_first = FAMILIES[case.time, family][0] == case.name or len(case.words) > 1
    return is_first or not family.endswith("distribution")


def can_be_sampled(case):
    """In random weather even a crowd follows no one path."""
    return not (chance.needs_a_crowd(case) and case.has_random_weather)


def is_linear(case):
    return not case.individuals_interact


class Question(NamedTuple):
    ask: Callable
    conditions: tuple = ()

    def applies(self, case):
        return all(condition(case) for condition in self.conditions)


def by_method(ask, method, *conditions):
    return Question(partial(ask, method=method), (is_continuous, *conditions))


QUESTIONS = {
    "check": Question(questions.check),
    "growth": Question(questions.growth, (lasts,)),
    "cycle": Question(questions.cycle, (lasts, is_typical, can_repeat)),
    "proportions": Question(
        questions.proportions, (lasts, is_typical, can_repeat, has_steady_variables)
    ),
    "generations": Question(questions.generations, (lasts,)),
    "lives": Question(questions.lives, (lasts,)),
    "maturity": Question(questions.maturity, (lasts,)),
    "simulate": Question(questions.simulate, (is_steady,)),
    "delay": by_method(questions.simulate, "delay", is_steady),
    "ebt": by_method(questions.simulate, "ebt", is_steady),
    "grid": by_method(questions.simulate, "grid", is_steady),
    "leslie": by_method(questions.simulate, "leslie", is_steady),
    "weather": Question(chance.random_weather, (is_random,)),
    "stochastic growth": Question(chance.stochastic_growth, (is_random, is_typical)),
    "individuals": Question(chance.individuals, (is_discrete, can_be_sampled)),
    "exact": by_method(chance.individuals, "exact", can_be_sampled),
    "leap": by_method(chance.individuals, "leap", can_be_sampled),
    "viability": Question(chance.viability, (is_typical, can_be_sampled)),
    "equilibrium": Question(questions.equilibrium, (lasts,)),
    "root": Question(questions.root, (lasts, is_typical)),
    "invasion": Question(questions.invasion, (lasts, is_typical)),
    "seasonal invasion": Question(
        questions.invasion_in_seasons, (lasts, is_typical, can_repeat, is_quick_to_run)
    ),
    "bifurcate": Question(questions.bifurcate, (lasts, is_typical)),
    "evolve": Question(questions.evolve, (lasts, is_typical)),
    "convert": Question(questions.convert, (is_continuous,)),
    "converted risk": Question(
        chance.risk_after_converting, (is_continuous, has_events, is_linear)
    ),
}


def judge(case, question):
    """The answer is right, or else the refusal is a declared one and says what it is about."""
    expected = refusals.of(case, question)
    if not expected:
        QUESTIONS[question].ask(case)
        return
    try:
        QUESTIONS[question].ask(case)
    except instar.InputError as error:
        message = str(error)
    else:
        pytest.fail("This pair is now answered, and rightly. Take it out of refusals.py.")
    named = any(re.search(refusal.named_by, message) for refusal in expected)
    assert named, f"the refusal does not say what is refused: {message}"
