"""Short cuts in the layout of a plot that is drawn once, and is not changed afterwards."""

from __future__ import annotations

import re

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, NullLocator

_CROWDED_RANGE = 1e3
_FONT_WITH_SUPERSCRIPTS = "DejaVu Sans"
"""It comes with Matplotlib."""
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_POWER = re.compile(r"\$\\mathdefault\{(?:([\d.]+)\\times)?10\^\{(-?\d+)\}\}\$")


class _PlainPowers(LogFormatterSciNotation):
    """Matplotlib's labels in plain text. Typesetting them as mathematics is slow."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        label = super().__call__(x, pos)
        if not (match := _POWER.fullmatch(label)):
            return label
        factor, exponent = match.groups()
        power = "10" + exponent.translate(_SUPERSCRIPTS)
        return f"{factor}\N{MULTIPLICATION SIGN}{power}" if factor else power


def simplify_log_axes(figure: Figure) -> None:
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if axis.get_scale() != "log":
            continue
        axis.set_major_formatter(_PlainPowers())
        axis.set_minor_formatter(_PlainPowers(labelOnlyBase=False))
        axis.set_tick_params(which="both", labelfontfamily=_FONT_WITH_SUPERSCRIPTS)
        low, high = sorted(axis.get_view_interval())
        # Minor ticks over many powers of ten say little, and take as long as all the rest.
        if high / _CROWDED_RANGE > low:
            axis.set_minor_locator(NullLocator())


def fix_titles(figure: Figure) -> None:
    """Otherwise each pass measures all the ticks again, to see whether a title must move up."""
    if not any(map(_has_text_above, figure.axes)):
        for axes in figure.axes:
            axes.set_title(axes.get_title("left"), loc="left", y=1)


def _has_text_above(axes: Axes) -> bool:
    """The labels of ticks, or a factor such as 1e6 that they have in common."""
    formatter = axes.yaxis.get_major_formatter()
    formatter.set_locs(list(axes.yaxis.get_majorticklocs()))
    return bool(formatter.get_offset()) or axes.xaxis.get_ticks_position() in ("top", "unknown")
