"""What the three ways of building a model share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from instar.analysis.result import Table
from instar.arrays import Floats
from instar.estimation.census.records import Records
from instar.records import Record


class Estimator:
    """Parameters are worked out from a weight for each row, so a bootstrap is a set of weights."""

    kind: str
    records: Records
    counts: Floats
    """How many individuals each row stands for."""
    order: str
    """The order of events, in words."""
    fits: Mapping[str, Record] = {}

    def parameters(self, weights: Floats) -> dict[str, Floats]:
        """By name; the first axis of each is that of the rows of `weights`."""
        raise NotImplementedError

    def words(self) -> dict[str, Any]:
        """The model's keys, apart from the parameters that are estimated."""
        raise NotImplementedError

    def table(self) -> Table:
        raise NotImplementedError

    def estimates(self) -> dict[str, Any]:
        return {
            name: values[0].tolist() for name, values in self.parameters(self.counts[None]).items()
        }

    def resampled(self, stream: np.random.Generator, draws: int) -> Floats:
        """Individuals are drawn whole, with all their years."""
        if (self.counts != 1).any():
            return (
                stream.multinomial(round(self.counts.sum()), self.counts / self.counts.sum(), draws)
                * 1.0
            )
        owners = self.records.individuals()
        size = owners.max() + 1
        return stream.multinomial(size, np.full(size, 1 / size), draws)[:, owners] * 1.0
