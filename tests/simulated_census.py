"""Censuses of plants from a known model, in each order of events and each layout."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

TRUTH = {
    "survival_intercept": -0.3,
    "survival_z": 0.6,
    "growth_intercept": 0.8,
    "growth_z": 0.7,
    "growth_sd": 0.4,
    "flowering_intercept": -3,
    "flowering_z": 1,
    "seeds_intercept": 2,
    "seeds_z": 0.4,
    "recruit_size_intercept": 1,
    "recruit_size_sd": 0.4,
    "establishment": 0.08,
}


class Life(NamedTuple):
    survival_first: bool
    after_flowering: float | None
    """The chance of living on; None if flowering changes nothing."""


LIVES = {
    "reproduce first": Life(False, None),
    "reproduce first, fatally": Life(False, 0),
    "reproduce first, at a cost": Life(False, 0.2),
    "survive first": Life(True, None),
    "survive first, fatally": Life(True, 0),
    "survive first, at a cost": Life(True, 0.5),
}


def chances(life, z):
    """Of reaching the time of flowering, of flowering then, and of living on with and without."""
    survival, flowering = expit(-0.3 + 0.6 * z), expit(z - 3)
    before, after = (survival, 1) if life.survival_first else (1, survival)
    return before, flowering, after if life.after_flowering is None else life.after_flowering, after


def growth_rate(life):
    """By the midpoint rule."""
    z, width = np.linspace(-2, 7, 200, retstep=True)
    reaches, flowers, lives_if_so, lives_if_not = chances(life, z)
    lives = reaches * (flowers * lives_if_so + (1 - flowers) * lives_if_not)
    births = reaches * flowers * np.exp(2 + 0.4 * z) * 0.08
    kernel = lives * norm.pdf(z[:, None], 0.8 + 0.7 * z, 0.4) + births * norm.pdf(
        z[:, None], 1, 0.4
    )
    return np.abs(np.linalg.eigvals(kernel * width)).max()


def paired(life, seed, count=400, establishment=(0.08, 0.08)):
    """A row for each plant and interval. There is an interval for each establishment."""
    rng = np.random.default_rng(seed)
    z, ids = rng.normal(2, 0.8, count), np.arange(count)
    parts = []
    for year, share in enumerate(establishment, 2001):
        reached, flowered, if_so, if_not = (rng.random(len(z)) < p for p in chances(life, z))
        flowered &= reached
        lived = reached & np.where(flowered, if_so, if_not)
        seeds = rng.poisson(np.exp(2 + 0.4 * z))
        plants = {
            "id": ids,
            "size": z,
            "flowering": np.where(reached, flowered, np.nan),
            "seeds": np.where(flowered, seeds, np.nan),
            "survival": lived * 1,
            "size_next": np.where(lived, rng.normal(0.8 + 0.7 * z, 0.4), np.nan),
        }
        born = rng.binomial(seeds[flowered].sum(), share)
        recruits = {"id": count + np.arange(born), "size_next": rng.normal(1, 0.4, born)}
        count += born
        parts.append(pd.concat(map(pd.DataFrame, (plants, recruits))).assign(year=year))
        ids, z = (
            parts[-1].dropna(subset="size_next")[key].to_numpy() for key in ("id", "size_next")
        )
    return pd.concat(parts, ignore_index=True)


def long(rows):
    last = rows[rows.year == rows.year.max()]
    last = pd.DataFrame({"id": last.id, "year": last.year + 1, "size": last.size_next})
    return pd.concat([rows.drop(columns=["survival", "size_next"]), last]).dropna(subset="size")


def dated(rows):
    """Each census takes three weeks across the new year, and is written day first."""
    rows = long(rows)
    days = pd.to_datetime(rows.year.astype(str) + "-12-20") + pd.to_timedelta(rows.id % 21, "D")
    return rows.drop(columns="year").assign(date=days.dt.strftime("%d/%m/%Y"))


def wide(rows, heading="{}{}"):
    blocks = long(rows).pivot(index="id", columns="year")
    blocks.columns = [heading.format(*pair) for pair in blocks.columns]
    return blocks.reset_index()


LAYOUTS = {
    "long": long,
    "dated": dated,
    "wide": wide,
    "wide, year first and no id": lambda rows: wide(rows, "{1}_{0}").drop(columns="id"),
}
