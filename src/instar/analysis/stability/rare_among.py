"""A rare population among residents: at their equilibrium, or along their course."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError
from instar.expressions.trees import walk
from instar.lifecycle.long_run import steady, time_scales
from instar.lifecycle.long_run.series import is_reading
from instar.model import fields
from instar.model.environment import Record, is_random
from instar.model.model import Model
from instar.numerics.continuation.proportions import RareSystem
from instar.numerics.continuation.steady_state import SteadyState

SEED = 0
"""The weather only serves to take an average, so it is the same unless another is asked for."""


def rare_among(
    resident: SteadyState, model: Model, rare: Collection[str], is_linear: bool
) -> RareSystem:
    """`model` is the resident's, with these stages and variables at the limit of rarity."""
    own = resident.system
    system = own.on_same_mesh(model)
    background: Floats = np.zeros(len(system.even))
    for unit, name in enumerate(own.names):
        if not own.is_lag[unit]:
            place = system.unit_of == system.names.index(name)
            background[place] = resident.state[own.unit_of == unit]
    units = np.isin(system.names, list(rare)) & ~system.is_lag
    units[system.is_lag] = [any(is_reading(n, rare) for n in walk([lag])) for lag in system.lags]
    background = system.with_steady_lags(background, system.is_lag & ~units)
    return RareSystem(system, background, units, is_linear)


def course_options(average_year: object, seed: object) -> dict[str, Any]:
    given = {"average_year": average_year or None, "seed": seed}
    return fields.read_keys(given, {"average_year": fields.flag, "seed": fields.whole})


def may_follow_course(model: Model, options: Mapping[str, Any]) -> bool:
    """Whether the environment is left to run on, as a record that ends cannot."""
    records = [own for own in model.inputs.values() if isinstance(own, Record)]
    ends = any(own.order != "cycle" and not is_random(own) for own in records)
    return not (ends or options.get("average_year") or options.get("at") is not None)


def has_varying_environment(model: Model) -> bool:
    """Whether weather or seasons keep the rates changing for ever."""
    if time_scales.inputs_read(model):
        return True
    try:
        steady.held_values(model, None)
    except InputError as error:
        if error.place != "t":
            raise
        return True
    return False
