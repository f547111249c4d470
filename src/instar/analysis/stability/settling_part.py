"""The part of a model that can settle, where a tally of it would grow for ever."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.backends import dynamics_of
from instar.errors import Notice, listing
from instar.lifecycle.long_run import tallies
from instar.model.model import Model
from instar.numerics.continuation.dynamics import ABSENT, Dynamics
from instar.numerics.continuation.search.order import is_stable
from instar.numerics.continuation.search.routes import Search
from instar.numerics.continuation.search.sliding import WIDE, SlidingState, with_ramps
from instar.numerics.continuation.steady_state import SteadyState

_NO_GAIN = 1e-9
"""As a share of what a tally gains when everything else is a little larger."""
_LARGER = 0.01


def settling_part(
    model: Model,
    options: Mapping[str, Any],
    ranges: Mapping[str, tuple[float, float]] = MappingProxyType({}),
    barred: Collection[str] = (),
) -> tuple[Model | None, list[Notice]]:
    """Without the tallies that grow at some equilibrium of the rest, which lacks the `barred`.
    None if there are none such.

    The middles and ends of any `ranges` of parameters are tried as well as the model's values.
    """
    names = tallies.tallies(model)
    names = [name for name in names if tallies.with_dependants(model, [name]).isdisjoint(barred)]
    growing: set[str] = set()
    for share in (None, 0.5, 0, 1) if ranges else (None,):
        if len(growing) == len(names):
            break
        variant = model if share is None else model.with_parameters(_along(ranges, share))
        whole = dynamics_of(variant, options.get("at"), options["mesh"])
        growing |= _growing(whole, names, barred, anywhere=bool(ranges))
        growing = tallies.with_dependants(model, growing)
    if not (left_out := [name for name in names if name in growing]):
        return None, []
    message = (
        f"Nothing leaves or reads {listing(left_out)}, which can accumulate without limit. "
        "The answer is for the rest of the model."
    )
    return tallies.without(model, left_out), [Notice("accumulates", message)]


def _along(ranges: Mapping[str, tuple[float, float]], share: float) -> dict[str, float]:
    return {key: low + share * (high - low) for key, (low, high) in ranges.items()}


def _growing(
    whole: Dynamics, names: list[str], barred: Collection[str], anywhere: bool
) -> set[str]:
    """At any equilibrium of the rest; or only at one that is put first, is stable or is reached."""
    units = [whole.names.index(name) for name in names]
    laws = whole.conserved[:, units]
    if len(laws) and np.linalg.matrix_rank(laws) == len(units):
        return set()  # conserved sums tie them to the rest, as with the recovered of an epidemic
    rest = whole.on_same_mesh(tallies.without(whole.model, names))
    search = Search(rest, np.isin(rest.names, list(barred)))
    found: set[str] = set()
    for steady in search.everything():
        if anywhere or steady is search.first or steady is search.reached or is_stable(steady):
            system = with_ramps(whole, WIDE) if isinstance(steady, SlidingState) else whole
            state = _within(system, steady)
            larger = state + _LARGER * (np.abs(state) + system.spread(system.typical))
            gains, scales = np.abs(
                system.totals(system.change(np.array([state, larger])))[:, units]
            )
            found |= {name for k, name in enumerate(names) if gains[k] > _NO_GAIN * scales[k]}
    return found


def _within(whole: Dynamics, steady: SteadyState) -> Floats:
    """The same state of the whole system, with empty tallies."""
    part = steady.system
    state = ABSENT * whole.even
    for unit in np.flatnonzero(~part.is_lag):
        own = whole.unit_of == whole.names.index(part.names[unit])
        state[own] = steady.state[part.unit_of == unit]
    return whole.with_steady_lags(state, whole.is_lag)
