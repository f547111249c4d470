"""One step of a matrix model from each census of stages."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from instar.arrays import Floats, Mask
from instar.estimation.census.check.comparisons import Check, Comparison, censuses, count
from instar.numerics.tolerances import TINY


class StageRows(NamedTuple):
    """Each array is by row, and then by stage. Death is one more stage, the last."""

    counts: Floats
    chances: Floats
    fates: Floats
    lived_unseen: Mask
    fertility: Floats
    """0 where the row's recruits were not looked for."""
    excess: Floats
    """Births have the variance mean + excess * mean²."""
    recruits: Floats
    recruits_year: Floats


def check_stages(rows: StageRows, names: Sequence[str], years: pd.Series | None) -> Check:
    comparisons = []
    has_births = rows.fertility.any()
    are_recruits_dated = np.isfinite(rows.recruits_year[rows.recruits.any(axis=1)]).all()
    for group, year in censuses(years, rows.chances.sum(axis=1) > 0).items():
        present = rows.counts if year is None else rows.counts * (np.asarray(years) == year)
        born = rows.counts if year is None else rows.counts * np.isclose(rows.recruits_year, year)
        with_births = has_births and (year is None or are_recruits_dated)
        recruits = born @ rows.recruits * with_births
        births = present @ rows.fertility * with_births
        comparisons += _compare(group, rows, names, present, recruits, births)
    return Check(comparisons)


def _compare(
    group: str,
    rows: StageRows,
    names: Sequence[str],
    present: Floats,
    recruits: Floats,
    births: Floats,
) -> list[Comparison]:
    followed = present * (rows.fates.any(axis=1) | rows.lived_unseen)
    observed = followed @ rows.fates
    # Those known only to have lived are shared among the stages as the model would have it.
    living = rows.chances[:, :-1]
    observed[:-1] += (followed * rows.lived_unseen) @ (
        living / (living.sum(axis=1)[:, None] + TINY)
    )
    mean = followed @ rows.chances
    variance = followed @ (rows.chances * (1 - rows.chances))

    born = births.sum()
    excess = present * rows.excess if born else np.zeros(len(present))
    births_variance = births + excess @ rows.fertility**2
    born_variance = born + excess @ rows.fertility.sum(axis=1) ** 2
    total = observed[:-1].sum() + recruits.sum()
    comparisons = [
        count(group, "total", total, mean[:-1].sum() + born, variance[-1] + born_variance),
        count(group, "deaths", observed[-1], mean[-1], variance[-1]),
    ]
    if born or recruits.any():
        comparisons.append(count(group, "recruits", recruits.sum(), born, born_variance))
    return comparisons + [
        count(
            group,
            f"in {name}",
            observed[k] + recruits[k],
            mean[k] + births[k],
            variance[k] + births_variance[k],
        )
        for k, name in enumerate(names)
    ]
