"""A seeded census with year and plot effects, a bend in growth, and awkward distributions.

    python meadow.py > meadow.csv; Rscript meadow.R

prints the figures that estimation/test_regressions.py holds.
"""

import numpy as np
import pandas as pd
from scipy.special import expit


def meadow(count=900, years=9, plots=6):
    rng = np.random.RandomState(5)  # unlike a Generator's, its stream is fixed for good
    z = rng.uniform(0, 4, count).round(4)
    year = rng.randint(years, size=count)
    plot = rng.randint(plots, size=count)
    good, steep, rich = (
        rng.normal(size=years)[year],
        rng.normal(size=years)[year],
        rng.normal(size=plots)[plot],
    )
    alive = rng.rand(count) < expit(-0.5 + 0.6 * z + 0.6 * np.sin(2 * z) + 0.6 * good + 0.4 * rich)
    noise = 0.2 * rng.standard_t(5, count) + 0.3 * np.abs(rng.normal(size=count))
    grown = 0.5 + 0.6 * z + 0.2 * np.sin(2 * z) + 0.2 * good + 0.08 * steep * z + 0.1 * rich + noise
    seeds = rng.poisson(np.exp(0.3 + 0.5 * z + 0.3 * good) * rng.gamma(3, 1 / 3, count))
    established = {
        "size": z,
        "size_next": np.where(alive, grown.round(4), np.nan),
        "survival": alive * 1,
        "seeds": seeds * (rng.rand(count) > 0.25),
        "year": 2001 + year,
        "plot": plot,
    }
    recruits = {
        "size_next": rng.normal(1, 0.3, count // 3).round(4),
        "year": 2001 + rng.binomial(years - 1, 0.5, count // 3),
        "plot": rng.randint(plots, size=count // 3),
    }
    return pd.concat([pd.DataFrame(established), pd.DataFrame(recruits)], ignore_index=True)


if __name__ == "__main__":
    print(meadow().to_csv(index=False))
