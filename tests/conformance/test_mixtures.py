"""Words mixed at random: one for the young, one for the adults, and two for their surroundings."""

import random

import pytest

from conformance.catalogue import WORDS, Case
from conformance.pairs import QUESTIONS, judge
from conformance.questions import has_two_axes

MIXTURES = 8  # in each kind of time; raise it to search more widely
QUICK = {"growth", "simulate", "equilibrium"}  # of the first mixture
# These are slow, and rest on the same equations as `equilibrium` and `weather`.
LEFT_OUT = {"bifurcate", "evolve", "stochastic growth", "seasonal invasion"}


def can_be_mixed(word):
    """`contributes` is for plain stages alone, and the others make a mixture too slow."""
    case = Case([word])
    return not case.says(r"contributes|self\.|diffusion") and not has_two_axes(case)


def mixture(time, seed):
    words = [word for word in WORDS if word.time == time and can_be_mixed(word)]
    # Draws go by name, so that a new word changes few of the mixtures.
    words.sort(key=lambda word: random.Random(f"{seed} {word.name}").random())
    # The usual families are long, and would otherwise crowd out the rest.
    words = list({word.family: word for word in words}.values())
    words.sort(key=lambda word: random.Random(f"{seed} {word.family}").random())
    young = next(word for word in words if word.young and not word.adult)
    adult = next(word for word in words if word.adult and not word.young)
    others = [word for word in words if not word.young and not word.adult]
    # Two words that define the same thing would hide each other.
    on_births = next(word for word in others if "boost" in word.more)
    on_the_rest = next(word for word in others if "boost" not in word.more and word.more)
    return Case([young, adult, on_births, on_the_rest])


def pairs():
    for time in ("discrete", "continuous"):
        for seed in range(MIXTURES):
            case = mixture(time, seed)
            for question, how in QUESTIONS.items():
                if how.applies(case) and question not in LEFT_OUT:
                    marks = []
                    if seed > 0 or question not in QUICK:
                        marks.append(pytest.mark.long)
                    yield pytest.param(case, question, id=f"{case.name} / {question}", marks=marks)


@pytest.mark.parametrize(("case", "question"), list(pairs()))
def test_a_mixture_is_right_or_refused_by_name(case, question):
    judge(case, question)
