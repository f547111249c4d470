"""Choosing, drawing and saving the figures of a result."""

from __future__ import annotations

import functools
import io
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from instar.analysis.result import Result
from instar.errors import InputError, Notice, Undefined, listing, suggest
from instar.io.files import PathLike, replacing
from instar.reporting.plots import (
    dynamics,
    estimation,
    growth,
    kernels,
    layout,
    life_cycle,
    risk,
    states,
    sweeps,
)
from instar.reporting.plots.fonts import fit_fonts
from instar.reporting.plots.style import STYLE, literal
from instar.reporting.reading import has_traits

Painter = Callable[[Any, Axes], None]

_PAINTERS: dict[str, dict[str, Painter]] = {
    "Analysis": {
        "life-cycle": life_cycle.paint,
        "elasticity": growth.elasticity,
        "distribution": states.stable_density,
        "survivorship": growth.survivorship,
        "pyramid": growth.stable_pyramid,
    },
    "KernelAnalysis": {
        "kernel": kernels.kernel,
        "elasticity": kernels.elasticity,
        "rates": kernels.rates,
        "distribution": states.stable_density,
        "survivorship": growth.survivorship,
        "life-cycle": life_cycle.paint,
    },
    "Bifurcation": {
        "branches": dynamics.branches,
        "boundaries": dynamics.boundaries,
        "periods": dynamics.periods,
        "lyapunov": dynamics.lyapunov,
    },
    "Equilibrium": {"roots": dynamics.roots},
    "Evolution": {"invasibility": dynamics.invasibility, "gradient": dynamics.gradient},
    "Build": {
        rate.replace("_", "-"): functools.partial(estimation.regression, rate)
        for rate in ("survival", "growth", "flowering", "seeds", "recruit_size", "growth_variance")
    },
    "Fit": {"fit": estimation.fitted, "residuals": estimation.residuals},
    "Fertility": {"fertility": estimation.fertility},
    "Sweep": {"indices": sweeps.indices, "contour": sweeps.contour, "lines": sweeps.lines},
    "Check": {"life-cycle": life_cycle.paint},
    "Comparison": {"contributions": growth.contributions},
    "DatabaseAnalysis": {"growth": growth.growth_rates},
    "RandomSimulation": {"trajectories": growth.trajectories, "fan": risk.fan},
    "Viability": {"risk": risk.risk_curves, "fan": risk.fan},
    "Simulation": {
        "trajectories": growth.trajectories,
        "heat-map": states.heat_map,
        "snapshots": states.snapshots,
        "cohorts": states.cohort_paths,
        "pyramid": growth.final_pyramid,
    },
}
_PANELS = {
    "Analysis": 4,
    "Bifurcation": 4,
    "Build": 6,
    "Evolution": 4,
    "Fit": 4,
    "KernelAnalysis": 4,
    "RandomSimulation": 4,
    "Viability": 4,
}
"""The most panels in a default figure. Other results have one, unless their model has traits."""
_PANELS_WITH_TRAITS = 4
_MARGIN = 0.5
"""Around a plot that stands alone, as a share of the font's size."""
_COMPRESSION = 2
"""Of zlib's 9 levels. The usual 6 takes nearly twice as long, for a tenth fewer bytes."""


def _kind_of(result: Result) -> str:
    """By name, so that drawing one result does not import the code for all the others."""
    for kind in type(result).__mro__:
        if kind.__name__ in _PAINTERS:
            return kind.__name__
    raise InputError("plot", "this result has no figure", "Save it as csv or json.")


def painters(result: Result) -> dict[str, Painter]:
    """By the name that `--plot` takes, the most telling first."""
    return _PAINTERS[_kind_of(result)]


def _most_panels(result: Result) -> int:
    usual = _PANELS_WITH_TRAITS if any(map(has_traits, result.context.models)) else 1
    return _PANELS.get(_kind_of(result), usual)


def _usable(result: Result, candidates: Iterable[Painter]) -> list[Painter]:
    """The first few that apply, found by trying each on a scrap figure."""
    most = _most_panels(result)
    usable: list[Painter] = []
    reason = ""
    for painter in candidates:
        try:
            painter(result, Figure().add_subplot())
        except Undefined as error:
            reason = str(error)
            continue
        usable.append(painter)
        if len(usable) == most:
            break
    if not usable:
        raise InputError("plot", f"it cannot be drawn: {reason}", "Choose another with --plot.")
    return usable


def draw(result: Result, kind: str | None) -> Figure:
    import matplotlib.pyplot as plt  # which a report does without

    choices = painters(result)
    if kind is not None and kind not in choices:
        raise InputError("plot", f"there is no plot {kind!r}", suggest(kind, choices, "plots"))
    with plt.rc_context(STYLE):  # type: ignore[arg-type]
        usable = _usable(result, [choices[kind]] if kind else choices.values())
        columns = min(len(usable), 2)
        rows = math.ceil(len(usable) / columns)
        size = (7.5, 4.8) if len(usable) == 1 else (12.5, 4.4 * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        for position, painter in enumerate(usable, 1):
            painter(result, figure.add_subplot(rows, columns, position))
        models = result.context.models
        if len(models) == 1 and models[0].name:
            figure.suptitle(literal(models[0].name, 90), fontweight="bold")
    _fit_fonts(figure, result)
    return figure


def _fit_fonts(figure: Figure, result: Result) -> None:
    if undrawn := fit_fonts(figure):
        message = (
            f"No installed font has {listing(undrawn)}, so the plot shows code points. Install one "
            "that has, such as Noto Sans for that script."
        )
        result.context.note(Notice("missing_font", message))


def as_png(result: Result, kind: str, inches: tuple[float, float], dpi: int) -> bytes:
    """One plot without a title. It is laid out and drawn only once, for a page that has many."""
    figure = Figure(figsize=inches, dpi=dpi)
    canvas = FigureCanvasAgg(figure)
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        painters(result)[kind](result, figure.add_subplot())
        layout.fix_titles(figure)
    layout.simplify_log_axes(figure)  # first, since the search for texts makes every tick
    _fit_fonts(figure, result)
    figure.tight_layout(pad=_MARGIN)
    buffer = io.BytesIO()
    canvas.print_png(
        buffer, metadata={"Software": None}, pil_kwargs={"compress_level": _COMPRESSION}
    )
    return buffer.getvalue()


def save_figure(figure: Figure, path: PathLike) -> None:
    import matplotlib.pyplot as plt

    try:
        with replacing(path) as scratch:
            figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=130)
    finally:
        plt.close(figure)
