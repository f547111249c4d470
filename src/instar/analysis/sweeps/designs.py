"""The points of a sweep."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from instar import limits
from instar.analysis.ranges import Ranges, check_parameter, named, numbers, read_ranges
from instar.arrays import Floats
from instar.discrete.projection.editing import is_entry, with_values
from instar.errors import InputError, Notice, located
from instar.io.tables.data_table import DataTable, parameter_columns
from instar.model.model import Model, split_element


def check_count(count: float) -> None:
    if count > limits.SWEEP_POINTS:
        raise InputError(
            "sweep",
            f"it has over {limits.SWEEP_POINTS:,} points",
            "Use fewer values, or --design lhs.",
        )


def _check_key(model: Model, key: str) -> None:
    if is_entry(model, key):
        with_values(model, {key: 1.0})
    else:
        check_parameter(model, key)


def grid_axes(model: Model, vary: Ranges) -> dict[str, list[float]]:
    """Each is "low:high", "low:high:count", "a,b,c" or a list of values."""
    axes = {}
    for key, value in named(vary, "vary").items():
        with located(f"vary {key}"):
            _check_key(model, key)
            if isinstance(value, str) and ":" in value:
                low, high, count, *rest = (*numbers(value, ":"), 11.0)
                if len(rest) > 1 or count < 2 or count % 1:
                    raise InputError(
                        "",
                        "cannot read the range",
                        "Write low:high:count, with a count of 2 or more.",
                    )
                check_count(count)
                value = [float(f"{x:.12g}") for x in np.linspace(low, high, int(count))]
            axes[key] = list(dict.fromkeys(numbers(value, ",")))
    if not axes or not all(axes.values()):
        raise InputError(
            "vary", "there are no values", "Write --vary name=low:high:count, or give --scenarios."
        )
    check_count(math.prod(map(len, axes.values())))
    return axes


def grid_points(axes: dict[str, list[float]]) -> dict[str, Floats]:
    return dict(zip(axes, np.array(list(itertools.product(*axes.values()))).T, strict=True))


def sampled_points(
    model: Model, vary: Ranges, design: str, samples: int, seed: int
) -> dict[str, Floats]:
    """For Sobol indices: the blocks A, B, and A with each column in turn from B."""
    from scipy.stats import qmc

    ranges = read_ranges(model, vary, "vary", _check_key)
    check_count(samples * (len(ranges) + 2 if design == "sobol" else 1))
    if design == "lhs":
        shares = qmc.LatinHypercube(len(ranges), seed=seed).random(samples)
    elif samples & (samples - 1):
        raise InputError("samples", "Sobol indices need a power of 2", "Give 256 or 1024, say.")
    else:
        first, second = np.hsplit(qmc.Sobol(2 * len(ranges), seed=seed).random(samples), 2)
        shares = np.vstack(
            [first, second, *(np.where(row, second, first) for row in np.eye(len(ranges)))]
        )
    return {
        key: low + (high - low) * own
        for (key, (low, high)), own in zip(ranges.items(), shares.T, strict=True)
    }


def table_points(model: Model, scenarios: Any) -> tuple[dict[str, Floats], list[Notice]]:
    """With notices of what is not used. A blank keeps the model's value."""
    with located("scenarios"):
        table = DataTable.of(scenarios, keeps_labels=True)
        points = parameter_columns(table, model.parameters)
        if not points:
            raise InputError(
                "", "it names none of the model's parameters", "Name its columns after them."
            )
    check_count(len(table.rows))
    for key, values in points.items():
        name, position = split_element(model, key)
        values[np.isnan(values)] = np.ravel(model.parameters[name])[position or 0]
    return points, [*table.notices, *table.unused(points, "are not parameters")]
