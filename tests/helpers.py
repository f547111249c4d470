import numpy as np
import pytest
from hypothesis import strategies as st

from instar import Model


def close(expected, rel=1e-6, abs=1e-12):
    return pytest.approx(expected, rel=rel, abs=abs)


def values(by_stage):
    return list(by_stage.values())


def codes(result):
    return [notice.code for notice in result.warnings]


def message(result, code):
    return next(notice.message for notice in result.warnings if notice.code == code)


def discrete(stages, **words):
    return Model(time="discrete", stages=stages, **words)


def continuous(stages, **words):
    return Model(time="continuous", stages=stages, **words)


@st.composite
def split_matrices(draw, most=6):
    """U and F, sparse enough to be reducible, periodic or nilpotent quite often."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size, fill = draw(st.integers(1, most)), draw(st.sampled_from([0.2, 0.4, 0.9]))
    survival = rng.random((size, size)) * (rng.random((size, size)) < fill)
    survival *= rng.uniform(0.2, 0.95, size) / np.maximum(survival.sum(axis=0), 1e-9)
    births = rng.exponential(2, (size, size)) * (rng.random((size, size)) < fill / 2)
    return survival, births


def seeds(count, quick, long):
    """Those in `quick` are in the README's tests, and those in `long` in the long suite."""

    def marks(seed):
        if seed in quick:
            return []
        return [pytest.mark.long if seed in long else pytest.mark.exhaustive]

    return [pytest.param(seed, marks=marks(seed)) for seed in range(count)]
