"""The bounds on shares and correlations, checked at once where they rest on parameters alone."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import Expr
from instar.model.scope import Scope, is_constant

_ROUNDING = 1e-9
_LEAST_EIGENVALUE = -1e-6
"""Of a correlation matrix that was rounded when it was written."""


class Shares(NamedTuple):
    place: str
    values: Sequence[Expr]

    def check(self, shares: Floats) -> None:
        if shares.min(initial=0) < -_ROUNDING:
            raise InputError(self.place, f"a share is {shares.min():.7g}", "Give 0 or more.")
        if shares.sum() > 1 + _ROUNDING:
            remedy = "They may add up to at most 1. In a matrix, the columns are the origin."
            raise InputError(self.place, f"the shares add up to {shares.sum():.10g}", remedy)


class Correlations(NamedTuple):
    """Among the `levels` of an input: one for all, or a matrix row by row."""

    place: str
    values: Sequence[Expr]
    levels: Sequence[str]

    def check(self, values: Floats) -> None:
        count = len(self.levels)
        if len(values) == 1:
            least = -1 / max(count - 1, 1)
            if not least - _ROUNDING <= values[0] <= 1 + _ROUNDING:
                cause = f"{count} levels cannot all have a correlation of {values[0]:g}"
                raise InputError(self.place, cause, f"Give from {least:.3g} to 1.")
            return
        matrix = values.reshape(count, count)
        for k in np.flatnonzero(np.abs(matrix.diagonal() - 1) > _ROUNDING).tolist():
            cause = f"it gives {self.levels[k]} a correlation of {matrix[k, k]:g} with itself"
            raise InputError(self.place, cause, "Put 1 on the diagonal.")
        for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING):
            pair = f"{self.levels[i]} and {self.levels[j]}"
            cause = f"it gives {pair} both {matrix[i, j]:g} and {matrix[j, i]:g}"
            raise InputError(self.place, cause, "Make the matrix symmetric.")
        if np.linalg.eigvalsh(matrix)[0] < _LEAST_EIGENVALUE:
            cause = "these correlations cannot all hold at once"
            raise InputError(self.place, cause, "Weaken some of them.")


Bound = Shares | Correlations


def constant_bounds(bounds: Iterable[Bound], scope: Scope) -> list[Bound]:
    """With their names looked up. The engines check the shares that vary."""
    found = []
    for bound in bounds:
        with contextlib.suppress(InputError):  # it reads a trait
            values = [scope.bind(value) for value in bound.values]
            if all(map(is_constant, set(values))):
                found.append(bound._replace(values=values))
    return found


def check_bounds(bounds: Iterable[Bound], parameters: Known) -> None:
    for bound in bounds:
        program = Program(bound.values, parameters)
        if not program.needs:
            bound.check(np.array(program({}), dtype=float))
