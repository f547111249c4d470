"""Moving a population through one step, given the values of its terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from instar.arrays import Floats, Ints, accumulate
from instar.discrete.kernels.mesh_transitions import MeshTransitions
from instar.discrete.projection.transitions import Evaluate, Transitions
from instar.evaluation.operations import Value
from instar.numerics.linear.blocks import Blocks


class Movement:
    """All terms laid end to end, so that a step is one gather and one scatter."""

    def __init__(self, transitions: Transitions) -> None:
        self._transitions = transitions
        given = transitions.given_parts
        pieces: list[tuple[Ints, Ints, Floats]] = [
            (term.rows, transitions.columns(term), np.zeros(len(term.rows)))
            for term in transitions.terms
        ]
        pieces += [
            (entries.rows, entries.columns, entries.values) for entries in (given or {}).values()
        ]
        nothing = np.zeros(0, dtype=np.intp)
        self.rows, self.columns, self.values = map(
            np.concatenate, zip((nothing, nothing, np.zeros(0)), *pieces, strict=True)
        )
        self._ends = np.cumsum([0, *(len(piece[0]) for piece in pieces)]).tolist()

    def move(self, vector: Floats, values: Sequence[Value], evaluate: Evaluate) -> Floats:
        spread = self._transitions.spread
        for term, value, start in zip(self._transitions.terms, values, self._ends, strict=False):
            self.values[start : start + len(term.rows)] = (
                spread(term.origin, value)[term.picked] if np.ndim(value) else value
            )
        origins = vector[self.columns]
        self._moved = np.where(origins == 0, 0.0, np.maximum(self.values, 0) * origins)
        return accumulate(self.rows, self._moved, len(vector))

    def by_term(self) -> list[float]:
        """How many each term moved in the last step."""
        return [
            self._moved[start:stop].sum()
            for start, stop in zip(self._ends, self._ends[1:], strict=False)
        ]


class KernelMovement:
    """The same on a mesh. It keeps count, by stage, of the arrivals and of those evicted."""

    def __init__(self, transitions: MeshTransitions) -> None:
        self._transitions = transitions
        self.most_evicted = np.zeros(len(transitions.layout.names))

    def move(self, vector: Floats, values: Sequence[Value], evaluate: Evaluate) -> Floats:
        transitions, layout = self._transitions, self._transitions.layout
        following = np.zeros(len(vector))
        self._moved: list[float] = []
        outside, arrivals = np.zeros((2, len(layout.names)))
        for term, value in zip(transitions.terms, values, strict=True):
            rates = np.where(vector[layout.span(term.origin)] == 0, 0.0, np.maximum(value, 0))
            pairs = list(transitions.blocks(term, rates, evaluate))
            landed = Blocks(len(vector), [block for block, _ in pairs]) @ vector
            following += landed
            self._moved.append(float(landed.sum()))
            for block, share in pairs:
                flows = block.rates * vector[block.columns]
                outside[layout.position[term.target]] += (flows * share).sum()
                arrivals[layout.position[term.target]] += flows.sum()
        self.most_evicted = np.fmax(self.most_evicted, outside / arrivals)
        return following

    def by_term(self) -> list[float]:
        return self._moved
