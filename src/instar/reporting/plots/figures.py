"""Choosing, drawing and saving the figures of a result."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from instar.analysis.result import Result
from instar.discrete.kernels.mesh_choice import has_state
from instar.errors import InputError, Undefined, suggest
from instar.io.files import PathLike, replacing
from instar.reporting.plots import dynamics as dynamics_plots
from instar.reporting.plots import growth as plots
from instar.reporting.plots import kernels as kernel_plots
from instar.reporting.plots import life_cycle
from instar.reporting.plots import risk as risk_plots
from instar.reporting.plots import states as state_plots
from instar.reporting.plots.style import STYLE, literal
from instar.reporting.summaries import estimation, sweeps

Painter = Callable[[Any, Axes], None]

_PAINTERS: dict[str, dict[str, Painter]] = {
    "Analysis": {
        "life-cycle": life_cycle.paint,
        "elasticity": plots.elasticity,
        "distribution": state_plots.stable_density,
        "survivorship": plots.survivorship,
        "pyramid": plots.stable_pyramid,
    },
    "KernelAnalysis": {
        "kernel": kernel_plots.kernel,
        "elasticity": kernel_plots.elasticity,
        "rates": kernel_plots.rates,
        "distribution": state_plots.stable_density,
        "survivorship": plots.survivorship,
        "life-cycle": life_cycle.paint,
    },
    "Bifurcation": {
        "branches": dynamics_plots.branches,
        "boundaries": dynamics_plots.boundaries,
        "lyapunov": dynamics_plots.lyapunov,
    },
    "Equilibrium": {"roots": dynamics_plots.roots},
    "Evolution": {"invasibility": dynamics_plots.invasibility, "gradient": dynamics_plots.gradient},
    "Build": {
        rate.replace("_", "-"): functools.partial(estimation.regression, rate)
        for rate in ("survival", "growth", "flowering", "seeds", "recruit_size", "growth_variance")
    },
    "Fit": {"fit": estimation.fitted, "residuals": estimation.residuals},
    "Fertility": {"fertility": estimation.fertility},
    "Sweep": {"indices": sweeps.indices, "contour": sweeps.contour, "lines": sweeps.lines},
    "Check": {"life-cycle": life_cycle.paint},
    "Comparison": {"contributions": plots.contributions},
    "DatabaseAnalysis": {"growth": plots.growth_rates},
    "RandomSimulation": {"trajectories": plots.trajectories, "fan": risk_plots.fan},
    "Viability": {"risk": risk_plots.risk_curves, "fan": risk_plots.fan},
    "Simulation": {
        "trajectories": plots.trajectories,
        "heat-map": state_plots.heat_map,
        "snapshots": state_plots.snapshots,
        "cohorts": state_plots.cohort_paths,
        "pyramid": plots.final_pyramid,
    },
}
_OVERVIEWS = (
    "KernelAnalysis",
    "Analysis",
    "RandomSimulation",
    "Viability",
    "Bifurcation",
    "Evolution",
    "Fit",
    "Build",
)
"""Results whose default figure always has several panels."""


def _is_structured(result: Result) -> bool:
    return any(map(has_state, result._models))


def painters(result: Result) -> tuple[dict[str, Painter], int]:
    for kind in type(result).__mro__:
        if kind.__name__ in _PAINTERS:
            return (
                _PAINTERS[kind.__name__],
                6
                if kind.__name__ == "Build"
                else 4
                if kind.__name__ in _OVERVIEWS or _is_structured(result)
                else 1,
            )
    raise InputError("plot", "this result has no figure", "Save it as csv or json.")


def draw(result: Result, kind: str | None) -> Figure:
    choices, most = painters(result)
    if kind is not None and kind not in choices:
        raise InputError("plot", f"there is no plot {kind!r}", suggest(kind, choices, "plots"))
    with plt.rc_context(STYLE):  # type: ignore[arg-type]
        usable: list[Painter] = []
        reason = ""
        for painter in [choices[kind]] if kind else choices.values():
            try:
                if len(usable) < most:
                    painter(result, Figure().add_subplot())
                    usable.append(painter)
            except Undefined as error:
                reason = str(error)
        if not usable:
            raise InputError("plot", f"it cannot be drawn: {reason}", "Choose another with --plot.")
        columns = min(len(usable), 2)
        rows = -(-len(usable) // columns)
        size = (7.5, 4.8) if len(usable) == 1 else (12.5, 4.4 * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        for position, painter in enumerate(usable, 1):
            painter(result, figure.add_subplot(rows, columns, position))
        if len(result._models) == 1 and result._model.name:
            figure.suptitle(literal(result._model.name, 90), fontweight="bold")
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    try:
        with replacing(path) as scratch:
            figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=130)
    finally:
        plt.close(figure)
