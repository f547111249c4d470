"""Each replicate of a random run, and a comparison of counts with their exact law."""

import numpy as np
from scipy import stats

from instar.analysis.simulation.ensemble import Ensemble
from instar.io.load import load_plain
from instar.numerics.runs import Watch


def replicate_values(model, until, count, **options):
    """By series: an array by time and replicate."""
    model = load_plain(model)
    watch = Watch(np.ones(len(model.stages), dtype=bool), 0.0, 1e300, series=True)
    options = {"until": until, "replicates": count, "seed": 1, "individuals": True, **options}
    runs = Ensemble(model, options | {"threads": 1}, watch)
    return {name: runs.kept[:, 1 + k] for k, name in enumerate(runs.names)}


def assert_follows(counts, chances):
    """A chi-squared test against the chances of 0, 1, 2 and so on, with the rare ones pooled."""
    chances = np.asarray(chances)
    assert np.all(counts % 1 == 0)
    assert np.all(chances[counts.astype(int)] > 0)
    seen = np.bincount(counts.astype(int), minlength=len(chances))
    expected = chances * len(counts)
    is_common = expected >= 5
    misfit = np.sum((seen - expected)[is_common] ** 2 / expected[is_common])
    rare_seen, rare_expected = seen[~is_common].sum(), expected[~is_common].sum()
    misfit += (rare_seen - rare_expected) ** 2 / max(rare_expected, 5)
    assert stats.chi2.sf(misfit, is_common.sum()) > 1e-4
