"""The result of `equilibrium`."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.result import Result, Table, quantity
from instar.analysis.stability.roots import Roots
from instar.analysis.stability.settling_part import settling_part
from instar.analysis.stability.shared import (
    MOST_PARAMETERS,
    elements,
    held_notices,
    none_found,
    slopes,
    sum_changes_early,
    why_start_is_unknown,
)
from instar.backends import DEFAULT_RTOL, dynamics_of
from instar.errors import InputError, Notice, Undefined, listing
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.places import place_of_lag
from instar.model.model import Model
from instar.numerics.continuation.dynamics import NO_CHANGE, Dynamics, ExactValues
from instar.numerics.continuation.search.continua import OnContinuum
from instar.numerics.continuation.search.order import differ_in_stability
from instar.numerics.continuation.search.routes import Search
from instar.numerics.continuation.search.sliding import SlidingState
from instar.numerics.continuation.steady_search import MOST_EQUILIBRIA
from instar.numerics.continuation.steady_state import SteadyState, parameter_value
from instar.numerics.tolerances import NEUTRAL, SLOW_CONVERGENCE
from instar.numerics.trajectory import Profile
from instar.records import Record

_A_FEW = 1e-60
"""Enough to have their rates checked, and too few to change any."""


def accuracy_notices(
    best: SteadyState, previous: SteadyState, gap: float, rtol: float
) -> list[Notice]:
    if best.system.has_mesh and best is previous:
        return [
            Notice("accuracy", "There is no finer mesh to compare with, so the error is unknown.")
        ]
    if gap > rtol:
        return [
            Notice(
                "accuracy", f"The finest mesh reaches a relative error of {gap:.1g}, not {rtol:g}."
            )
        ]
    return []


class Equilibrium(Result):
    """The equilibrium with the most stages and variables present, and the others."""

    _command = "equilibrium"
    _before_pickling = (
        "values",
        "stable",
        "leading_root",
        "period",
        "roots",
        "kind",
        "reached",
        "others",
        "error",
    )

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._rtol = options.get("rtol", DEFAULT_RTOL)
        self._settling_part, notices = settling_part(model, options)
        self._notices += notices
        self._present = self._best.names
        self._notices += held_notices(model, options.get("at"))
        self._notices += self._best.system.check(self._best.state)
        self._notices += self._rates_of_the_absent()
        self._notices += self._accuracy_notices()
        self._notices += self._caveats()

    @cached_property
    def _search(self) -> Search:
        at = self._options.get("at")
        system = dynamics_of(self._model, at, self._options["mesh"])
        if why_start_is_unknown(self._model):
            return Search(system)
        if at is None and sum_changes_early(system):
            # Only a run shows which state is reached.
            return Search(system.without_conserved_sums(), follows_time=True)
        return Search(system, follows_time=at is None).past_false_ripples()

    @cached_property
    def _found(self) -> list[SteadyState]:
        """On the search's mesh, in the order in which they are reported."""
        return self._search.everything()

    @cached_property
    def _first(self) -> SteadyState:
        """Of those. It may be known before the run is made, which the rest need."""
        if self._search.first is None:
            raise none_found(self._search.why_unreached)
        return self._search.first

    @cached_property
    def _best(self) -> SteadyState:
        return self._first.refined(self._rtol)[0]

    @cached_property
    def _previous(self) -> SteadyState:
        """On the mesh before that of `_best`, to judge its error."""
        return self._first.refined(self._rtol)[1]

    @cached_property
    def _roots(self) -> Roots:
        return Roots(_smooth(self._best), self._previous, self._rtol)

    @cached_property
    def _exact(self) -> ExactValues | None:
        return _exact_values(self._best, self._previous, self._rtol)

    def _accuracy_notices(self) -> list[Notice]:
        notices = accuracy_notices(self._best, self._previous, self._gap(), self._rtol)
        if self._exact is None:
            return notices
        aside = " That bears on the sensitivities; the values come from the exact equations."
        return [Notice(notice.code, notice.message + aside) for notice in notices]

    def _gap(self) -> float:
        """The largest relative error in a total, or in the leading root if that is given."""
        gap = self._best.gap_in_totals(self._previous)
        if self._best.system.has_mesh:
            with contextlib.suppress(Undefined):
                gap = max(gap, self._roots.relative_error())
        return gap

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
        if len(self._search.system.conserved):
            weights = np.abs(best.system.conserved).sum(axis=0)
            names = [name for name, own in zip(_labels(best.system), weights, strict=True) if own]
            message = f"A sum of {listing(names)} never changes, and is held at its initial value."
            yield Notice("conserved", message)
        if len(self._search.ordinary) >= MOST_EQUILIBRIA:
            yield Notice("search_cut", f"The search stopped at {MOST_EQUILIBRIA} equilibria.")
        yield from self._not_ordinary()
        if self.stable is False and self.kind == "isolated" and self._roots.only_the_absent_grow:
            message = "What is absent here would grow, but no equilibrium was found with it"
            seen = self._search.why_unreached
            yield Notice("invadable", f"{message}; {seen}." if seen else f"{message}.")

    def _not_ordinary(self) -> Iterator[Notice]:
        if self.kind == "continuum":
            point = "that the model's start reaches" if self.reached else "that was found first"
            if seen := self._search.why_unreached:
                point += f"; {seen}"
            message = f"There is a continuum of equilibria. This is the point {point}."
            yield Notice("not_isolated", message)
        elif self.kind == "sliding":
            yield Notice(
                "sliding",
                "This state lies on a threshold, where a rate jumps. It is steady only with a "
                "mixture of the rates on the two sides.",
            )
        elif self.stable is None and _has_zero_root(self._best):
            yield Notice("not_isolated", "A root is zero, as it is at a bifurcation.")

    @quantity
    def values(self) -> dict[str, float]:
        """For each stage, variable and population-level definition."""
        return self._values("values", (self._exact or self._best).values)

    def _values(self, key: str, values: dict[str, float]) -> dict[str, Any]:
        """With None for whatever grows without limit."""
        if self._settling_part is None:
            return values
        [model] = self._models
        names = [*model.stages, *model.variables, *life_cycle(model).defines]
        for name in set(names) - set(values):
            self._reasons[f"{key}.{name}"] = "it depends on all that has accumulated"
        return {name: values.get(name) for name in names}

    @quantity
    def stable(self) -> bool:
        """Whether every small disturbance dies away, including the arrival of what is absent."""
        return _is_stable(self._best, self._previous, lambda: self._roots)

    @quantity
    def leading_root(self) -> list[float]:
        """[real, imaginary]: of the characteristic equation, or the multiplier of a map."""
        return self._roots.leading()

    @quantity
    def period(self) -> float:
        """Of the oscillation with which a disturbance grows or dies away."""
        return self._roots.period()

    @quantity
    def roots(self) -> list[list[float]]:
        """The leading few, one of each conjugate pair, as far as none is missing."""
        return self._roots.listed()

    @quantity
    def kind(self) -> str:
        """One of "isolated", "continuum", and "sliding" for a state held on a threshold."""
        return _kind(self._best)

    @quantity
    def reached(self) -> bool:
        """Whether the model's own start leads here."""
        return self._is_reached(0)

    def _is_reached(self, position: int) -> bool:
        if reason := why_start_is_unknown(self._model):
            raise Undefined(reason)
        state, search = self._found[position], self._search
        if _kind(state) == "isolated" and differ_in_stability(state, state.refined(self._rtol)[0]):
            raise Undefined("the mesh of the run is too coarse to show this state's stability")
        if search.reached is None and search.may_yet_reach(state):
            raise Undefined(str(search.why_unreached))
        return state is search.reached

    @quantity
    def others(self) -> list[Record]:
        """The other equilibria, each with its `values`, `stable`, `leading_root`, `period`, `kind`
        and `reached`."""
        return [
            self._other(k, *state.refined(self._rtol)) for k, state in enumerate(self._found[1:])
        ]

    def _other(self, position: int, best: SteadyState, previous: SteadyState) -> Record:
        values = (_exact_values(best, previous, self._rtol) or best).values
        roots = functools.cache(lambda: Roots(_smooth(best), previous, self._rtol))
        return self._record(
            f"others.{position}",
            values=lambda: self._values(f"others.{position}.values", values),
            stable=lambda: _is_stable(best, previous, roots),
            leading_root=lambda: roots().leading(),
            period=lambda: roots().period(),
            kind=lambda: _kind(best),
            reached=lambda: self._is_reached(position + 1),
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
        previous = best.rougher() or self._previous
        own = best.errors if isinstance(best, OnContinuum | SlidingState) else {}
        if best is previous:
            return {"values": own} if own else {}
        safety = 1 if best.gap_in_totals(previous) <= self._rtol else SLOW_CONVERGENCE
        errors: dict[str, Any] = {
            "values": {
                name: safety * abs(value - previous.values[name])
                + own.get(name, 1e-10 * abs(value))
                for name, value in best.values.items()
            }
        }
        if self._exact:
            errors["values"] = self._exact.errors
        if self.leading_root:
            errors["leading_root"] = self._roots.error()
        return errors

    def _profiles(self) -> dict[str, Profile]:
        return self._best.system.profiles(self._best.state)

    def _details(self) -> Record:
        return Record(present=self._present, is_by_run=False)

    def _tables(self) -> dict[str, Table]:
        own = Record(values=self.values, stable=self.stable, kind=self.kind, reached=self.reached)
        rows = [
            [k, state.stable, *state["values"].values(), state.kind, state.reached]
            for k, state in enumerate([own, *(self.others or ())], 1)
        ]
        headings = ["equilibrium", "stable", *self._needs("values"), "kind", "reached"]
        return {"Equilibria": [headings, *rows]}


def _labels(system: Dynamics) -> list[str]:
    """Of the units, in the user's terms."""
    lags = [f"the past of lag() in {place_of_lag(system.model, lag)}" for lag in system.lags]
    return [*system.names_among(~system.is_lag), *lags]


def _exact_values(best: SteadyState, previous: SteadyState, rtol: float) -> ExactValues | None:
    """Only where the meshes fall short of `rtol`, as with a threshold that moves."""
    if _kind(best) != "isolated" or best.gap_in_totals(previous) <= rtol:
        return None
    return best.system.exact_values(best.state, best.present)


def _kind(state: SteadyState) -> str:
    if isinstance(state, OnContinuum):
        return "continuum"
    return "sliding" if isinstance(state, SlidingState) else "isolated"


def _smooth(state: SteadyState) -> SteadyState:
    """The state, if its roots are the model's own."""
    if isinstance(state, SlidingState):
        raise Undefined("the rates have no derivative on a threshold")
    system = state.system
    losses = system.totals(system.change(state.state[None]))[0] < -NO_CHANGE
    if (losses & system.is_stage & ~state.present).any():
        raise Undefined("a rate of loss is infinite in a stage that is empty")
    if state.has_boundless_gains:
        raise Undefined("gains per head are infinite in a stage that is empty")
    return state


def _is_stable(best: SteadyState, previous: SteadyState, roots: Callable[[], Roots]) -> bool:
    if isinstance(best, OnContinuum) and not best.growth > NEUTRAL:
        raise Undefined("a disturbance along the continuum neither grows nor dies away")
    if isinstance(best, SlidingState):
        # A steep ramp has fast roots, which no mesh resolves, so only their sign is compared.
        if (best.growth < 0) != (previous.growth < 0) or abs(best.growth) < NEUTRAL:
            raise Undefined("the leading root on the threshold is neutral, to within its error")
        return best.growth < 0
    if best.has_boundless_gains and best.growth > 0:
        return False
    return roots().is_stable()


def _has_zero_root(state: SteadyState) -> bool:
    try:
        return bool(np.abs(state.inner_roots[:3]).min(initial=1) < NEUTRAL)
    except Undefined:
        return False
