"""The result of `equilibrium`."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.result import Result, Table, quantity
from instar.analysis.stability.roots import (
    as_pair,
    is_stable,
    leading_root,
    listed_roots,
    period_of,
    root_error,
)
from instar.analysis.stability.shared import (
    MOST_PARAMETERS,
    elements,
    held_notices,
    none_found,
    slopes,
)
from instar.backends import DEFAULT_RTOL, dynamics_of
from instar.errors import InputError, Notice, Undefined, listing
from instar.model.model import Model
from instar.numerics.continuation.steady_search import MOST_EQUILIBRIA, Community
from instar.numerics.continuation.steady_state import SteadyState, parameter_value
from instar.records import Record

_ZERO_ROOT = 1e-8
_A_FEW = 1e-60
"""Enough to have their rates checked, and too few to change any."""


def accuracy_notices(best: SteadyState, previous: SteadyState, rtol: float) -> list[Notice]:
    if best.system.has_mesh and best is previous:
        return [
            Notice("accuracy", "There is no finer mesh to compare with, so the error is unknown.")
        ]
    if (gap := best.gap(previous)) > rtol:
        return [
            Notice(
                "accuracy", f"The finest mesh reaches a relative error of {gap:.1g}, not {rtol:g}."
            )
        ]
    return []


class Equilibrium(Result):
    """The equilibrium with the most stages and variables present, and the others."""

    _command = "equilibrium"
    _before_pickling = ("values", "stable", "leading_root", "period", "roots", "others", "error")

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._rtol = options.get("rtol", DEFAULT_RTOL)
        self._present = self._best.names
        self._notices += held_notices(model, options.get("at"))
        self._notices += self._best.system.check(self._best.state)
        self._notices += self._rates_of_the_absent()
        self._notices += accuracy_notices(self._best, self._previous, self._rtol)
        self._notices += self._caveats()

    @cached_property
    def _found(self) -> list[SteadyState]:
        """On the coarsest mesh, with the fullest first."""
        system = dynamics_of(self._model, self._options.get("at"), self._options["mesh"])
        if not (found := Community(system).equilibria()):
            raise none_found()
        return found

    @cached_property
    def _best(self) -> SteadyState:
        return self._found[0].refined(self._rtol)[0]

    @cached_property
    def _previous(self) -> SteadyState:
        """On the mesh before that of `_best`, to judge its error."""
        return self._found[0].refined(self._rtol)[1]

    def _rates_of_the_absent(self) -> list[Notice]:
        """Whether they could invade rests on their rates. If nobody is present, so does all."""
        best, system = self._best, self._best.system
        absent = system.is_stage & ~best.present
        try:
            system.check(best.state + _A_FEW * system.spread(absent))
        except InputError as error:
            if not (system.is_stage & best.present).any():
                raise
            message = f"A stage that is absent would have an impossible rate here: {error}"
            return [Notice("invalid_if_present", message)]
        return []

    def _caveats(self) -> Iterator[Notice]:
        best = self._best
        if len(best.system.conserved):
            weights = np.abs(best.system.conserved).sum(axis=0)
            names = [name for name, own in zip(best.system.names, weights, strict=True) if own]
            message = f"A sum of {listing(names)} never changes, and is held at its initial value."
            yield Notice("conserved", message)
        if len(self._found) >= MOST_EQUILIBRIA:
            yield Notice("search_cut", f"The search stopped at {len(self._found)} equilibria.")
        if self.stable is None and np.abs(best.inner_roots[:3]).min(initial=1) < _ZERO_ROOT:
            yield Notice(
                "not_isolated",
                "A root is zero, so this may be one of a continuum of equilibria, and where a run "
                "ends may depend on its start.",
            )
        if self.stable is False and not best.inner_growth > 0:
            yield Notice(
                "invadable",
                "What is absent here would grow, but no equilibrium was found with it. It may grow "
                "without bound, or replace the rest.",
            )

    @quantity
    def values(self) -> dict[str, float]:
        """For each stage, variable and population-level definition."""
        return self._best.values

    @quantity
    def stable(self) -> bool:
        """Whether every small disturbance dies away, including the arrival of what is absent."""
        return is_stable(self._best, self._previous)

    @quantity
    def leading_root(self) -> list[float]:
        """[real, imaginary]: of the characteristic equation, or a multiplier in discrete time."""
        return as_pair(self._best, leading_root(self._best, self._previous))

    @quantity
    def period(self) -> float:
        """Of the oscillation with which a disturbance grows or dies away."""
        return period_of(self._best, self._previous)

    @quantity
    def roots(self) -> list[list[float]]:
        """The leading few, one of each conjugate pair, as far as two meshes agree on them."""
        return listed_roots(self._best, self._previous)

    @quantity
    def others(self) -> list[Record]:
        """The other equilibria, each with its `values`, `stable`, `leading_root` and `period`."""
        return [
            self._other(k, *state.refined(self._rtol)) for k, state in enumerate(self._found[1:])
        ]

    def _other(self, position: int, best: SteadyState, previous: SteadyState) -> Record:
        return self._record(
            f"others.{position}",
            values=lambda: best.values,
            stable=lambda: is_stable(best, previous),
            leading_root=lambda: as_pair(best, leading_root(best, previous)),
            period=lambda: period_of(best, previous),
        )

    @quantity
    def parameters(self) -> dict[str, Record | None]:
        """The `sensitivity` and `elasticity` of each value to each parameter."""
        if len(keys := elements(self._model)) > MOST_PARAMETERS:
            raise Undefined(f"there are over {MOST_PARAMETERS} parameters")
        return {
            key: self._attempt(f"parameters.{key}", functools.partial(self._sensitivity, key))
            for key in keys
        }

    def _sensitivity(self, key: str) -> Record:
        values = self._best.values
        size = parameter_value(self._model, key)
        found = slopes(
            self._model, lambda change: list(self._best.moved(change).values.values()), key
        )
        by_name = dict(zip(values, found.tolist(), strict=True))
        return Record(
            sensitivity=by_name,
            elasticity={
                n: by_name[n] * size / value if value else None for n, value in values.items()
            },
        )

    def _errors(self) -> dict[str, Any]:
        best = self._best
        previous = self._previous
        if best is previous:
            return {}
        errors: dict[str, Any] = {
            "values": {
                n: abs(v - previous.values[n]) + 1e-10 * abs(v) for n, v in best.values.items()
            }
        }
        if self.leading_root:
            errors["leading_root"] = root_error(best, previous)
        return errors

    def _details(self) -> Record:
        return Record(present=self._present)

    def _tables(self) -> dict[str, Table]:
        states = [Record(values=self.values, stable=self.stable), *(self.others or ())]
        rows = [[k + 1, state.stable, *state["values"].values()] for k, state in enumerate(states)]
        return {"Equilibria": [["equilibrium", "stable", *self._needs("values")], *rows]}
