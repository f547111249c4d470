"""Each word alone, against each question."""

import pytest

from conformance.catalogue import CASES
from conformance.pairs import QUESTIONS, judge

# These words meet every question in the quick suite, but for the slow ones. Between them they
# reach every engine. All other pairs are in the long suite, or the exhaustive one.
QUICK_WORDS = {
    "discrete: age and progress",
    "discrete: open_ended",
    "discrete: next shares",
    "discrete: event that is survived",
    "discrete: litter, dispersion",
    "discrete: eviction, lose",
    "discrete: immigration into a kernel",
    "discrete: lag of entries",
    "discrete: variable",
    "discrete: input Markov chain",
    "continuous: duration fixed",
    "continuous: development",
    "continuous: event with a litter, exact",
    "continuous: growth",
    "continuous: diffusion alone",
}
SLOW_QUESTIONS = {"bifurcate", "evolve", "cycle", "root", "proportions", "seasonal invasion"}
QUICK_PAIRS = {
    ("discrete: next shares", "bifurcate"),
    ("discrete: next shares", "evolve"),
    ("continuous: duration fixed", "bifurcate"),
    ("continuous: duration fixed", "evolve"),
    ("continuous: arrival in a distribution, normal", "exact"),
    ("continuous: arrival in a distribution, lognormal", "exact"),
    ("discrete: eviction, truncate", "simulate"),
    ("continuous: duration gamma of other shape", "simulate"),
    ("continuous: variable", "simulate"),
    ("continuous: lag of a stage", "simulate"),
    ("continuous: immigration", "exact"),
    ("continuous: input with every", "weather"),
}


# The costly questions take turns in the long suite, each with one in so many of the words.
ONE_IN = {
    "seasonal invasion": 12,
    "bifurcate": 6,
    "evolve": 6,
    "root": 3,
    "equilibrium": 3,
    "invasion": 3,
}


SHORT_OF_AGREEMENT = {
    ("continuous: arrival in a distribution, truncated", "generations"): (
        "parent_age gets no finer mesh than r needs: it is off by 4e-4, and reports 1e-3"
    ),
}


def pairs():
    for position, (name, case) in enumerate(CASES.items()):
        for question, how in QUESTIONS.items():
            if how.applies(case):
                marks = []
                is_quick = name in QUICK_WORDS and question not in SLOW_QUESTIONS
                if not is_quick and (name, question) not in QUICK_PAIRS:
                    turn = position + list(QUESTIONS).index(question)
                    is_chosen = turn % ONE_IN.get(question, 1) == 0
                    marks.append(pytest.mark.long if is_chosen else pytest.mark.exhaustive)
                if reason := SHORT_OF_AGREEMENT.get((name, question)):
                    marks.append(pytest.mark.xfail(reason=reason, strict=True))
                yield pytest.param(case, question, id=f"{name} / {question}", marks=marks)


@pytest.mark.parametrize(("case", "question"), list(pairs()))
def test_a_pair_is_right_or_refused_by_name(case, question):
    judge(case, question)


def test_the_lists_name_pairs_that_exist():
    assert set(CASES) >= QUICK_WORDS
    for name, question in QUICK_PAIRS:
        assert QUESTIONS[question].applies(CASES[name]), (name, question)
