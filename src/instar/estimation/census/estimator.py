"""What the three ways of building a model share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from instar.analysis.result import Table
from instar.arrays import Floats
from instar.estimation.census.check.comparisons import Check
from instar.estimation.census.records import Records
from instar.estimation.census.regression.inputs import GroupInputs
from instar.model.model import Model
from instar.records import Record


class Estimator:
    """Parameters are worked out from a weight for each row, so a bootstrap is a set of weights."""

    kind: str
    records: Records
    counts: Floats
    """How many individuals each row stands for."""
    order: str
    """The order of events, in words."""
    remedy_for_years = ""
    """How to let the rates differ from year to year."""
    fits: Mapping[str, Record] = {}
    random_effects: Sequence[GroupInputs] = ()

    def parameters(self, weights: Floats) -> dict[str, Floats]:
        """By name; the first axis of each is that of the rows of `weights`."""
        raise NotImplementedError

    def words(self) -> dict[str, Any]:
        """The model's keys, apart from the parameters that are estimated."""
        raise NotImplementedError

    def table(self) -> Table:
        """What the estimates rest on, for the reader."""
        raise NotImplementedError

    def curves(self) -> dict[str, Record]:
        """By rate, the `size`, `observed` and `fitted` values of any regression, and whether it
        `has_covariates`."""
        return {}

    def check(self, model: Model) -> Check:
        """Each census projected one step, beside what was observed."""
        raise NotImplementedError

    def estimates(self) -> dict[str, Any]:
        """The parameters from the data as they are."""
        return {
            name: values[0].tolist() for name, values in self.parameters(self.counts[None]).items()
        }

    def resampled(self, stream: np.random.Generator, draws: int) -> Floats:
        """Weights by resample and row. Individuals are drawn whole, with all their years."""
        if (self.counts != 1).any():
            total = self.counts.sum()
            return stream.multinomial(round(total), self.counts / total, draws).astype(float)
        individual_of_row = self.records.individuals()
        count = individual_of_row.max() + 1
        times_drawn = stream.multinomial(count, np.full(count, 1 / count), draws)
        return times_drawn[:, individual_of_row].astype(float)
