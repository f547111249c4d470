"""The bootstrap, against a plain loop of statsmodels formula fits."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from timing import DATA, best, report, skipped

import instar


def by_formulas(frame):
    rng = np.random.default_rng(1)
    for _ in range(1000):
        sample = frame.iloc[rng.integers(len(frame), size=len(frame))]
        smf.ols("log_size_next ~ log_size", sample).fit()
        for response, family in (
            ("survival", "Binomial"),
            ("repro", "Binomial"),
            ("flower_n", "Poisson"),
        ):
            smf.glm(f"{response} ~ log_size", sample, family=getattr(sm.families, family)()).fit()


def main():
    if not (path := DATA / "iceplant_census.csv").exists():
        return skipped("iceplant", "the file is absent")
    times = best(
        lambda: by_formulas(pd.read_csv(path)),
        lambda: instar.build(path, bootstrap=1000, seed=1).intervals,
        repeats=1,
    )
    return report(
        "1,000 resamples: formula fits alone / Instar with every lambda", *times, at_least=5
    )
