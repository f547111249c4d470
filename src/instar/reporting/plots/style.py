"""The look that all figures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from cycler import cycler
from matplotlib.axes import Axes

from instar.analysis.result import Result
from instar.arrays import Floats
from instar.reporting.document import units

# Okabe and Ito's colours, which most people with colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#555555"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)

LARGEST_DRAWN = 1e200
"""Matplotlib overflows when it looks for ticks near the largest floating-point numbers."""

STYLE: dict[str, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=COLOURS),
    "legend.frameon": False,
    "text.usetex": False,
}


def literal(text: str, width: int = 28) -> str:
    """A user's text, kept from being read as mathematics, and cut to fit."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) <= width else text[: width - 1] + "\u2026").replace("$", r"\$")


def legend(axes: Axes, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Beside the axes, where it hides nothing."""
    axes.legend(handles, [literal(name) for name in names], loc="upper left", bbox_to_anchor=(1, 1))


def heat(axes: Axes, across: Floats, upward: Floats, values: Floats, **look: Any) -> Any:
    """A cell around each point of a grid. As an image its cost does not grow with their number."""
    return axes.pcolorfast(_edges(across), _edges(upward), values, cmap="magma_r", **look)


def _edges(points: Floats) -> Floats:
    if len(points) == 1:
        return points[0] + np.array([-0.5, 0.5])
    padded = np.pad(np.asarray(points, dtype=float), 1, "reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2


def time_label(result: Result) -> str:
    return f"time ({unit_label(result)})"


def unit_label(result: Result) -> str:
    return literal(units(result.context.model), 60)
