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
from instar.numerics.continuation.search.routes import isolated_equilibria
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
    names = [name for name in tallies.tallies(model) if name not in barred]
    growing: set[str] = set()
    for share in (None, 0.5, 0, 1) if ranges else (None,):
        if len(growing) == len(names):
            break
        variant = model if share is None else model.with_parameters(_along(ranges, share))
        growing |= _growing(dynamics_of(variant, options.get("at"), options["mesh"]), names, barred)
    if not (left_out := [name for name in names if name in growing]):
        return None, []
    message = (
        f"Nothing leaves or reads {listing(left_out)}, which can accumulate without limit. "
        "The answer is for the rest of the model."
    )
    return tallies.without(model, left_out), [Notice("accumulates", message)]


def _along(ranges: Mapping[str, tuple[float, float]], share: float) -> dict[str, float]:
    return {key: low + share * (high - low) for key, (low, high) in ranges.items()}


def _growing(whole: Dynamics, names: list[str], barred: Collection[str]) -> set[str]:
    units = [whole.names.index(name) for name in names]
    laws = whole.conserved[:, units]
    if len(laws) and np.linalg.matrix_rank(laws) == len(units):
        return set()  # conserved sums tie them to the rest, as with the recovered of an epidemic
    found: set[str] = set()
    rest = whole.on_same_mesh(tallies.without(whole.model, names))
    for steady in isolated_equilibria(rest, np.isin(rest.names, list(barred))):
        state = _within(whole, steady)
        larger = state + _LARGER * (np.abs(state) + whole.spread(whole.typical))
        gains, scales = np.abs(whole.totals(whole.change(np.array([state, larger])))[:, units])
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
