"""Instar: structured population models.

The names in `__all__` are the public interface; everything in the submodules is private. Each is
imported on first use, so that the command starts quickly.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from instar.presenter import Presenter, register_presenter
from instar.version import __version__

if TYPE_CHECKING:
    from instar.analysis.comparison.compare import compare
    from instar.analysis.comparison.result import Comparison
    from instar.analysis.conversion.check import Check, check
    from instar.analysis.conversion.convert import convert
    from instar.analysis.conversion.examples import Examples, examples
    from instar.analysis.conversion.result import Conversion
    from instar.analysis.evolution.evolve import evolve
    from instar.analysis.evolution.result import Evolution
    from instar.analysis.growth.analyze import analyze
    from instar.analysis.growth.batch import analyze_all
    from instar.analysis.growth.result import Analysis
    from instar.analysis.result import Result
    from instar.analysis.simulation.result import Simulation
    from instar.analysis.simulation.simulate import simulate
    from instar.analysis.stability.bifurcation import Bifurcation
    from instar.analysis.stability.commands import bifurcate, equilibrium
    from instar.analysis.stability.equilibrium import Equilibrium
    from instar.analysis.stability.invasion import Invasion
    from instar.analysis.sweeps.result import Sweep
    from instar.analysis.sweeps.sweep import sweep
    from instar.analysis.viability.result import Viability
    from instar.analysis.viability.viability import viability
    from instar.errors import ComputationError, InputError, InstarError, InstarWarning
    from instar.estimation.census.build import Build, build
    from instar.estimation.series.fertility import Fertility, fit_fertility
    from instar.estimation.series.fit import Fit, fit
    from instar.io.databases.collection import Collection, load_collection
    from instar.io.life_tables.life_table import from_life_table
    from instar.io.load import example, load
    from instar.io.options import ModelLike
    from instar.io.several import from_matrices
    from instar.model.from_matrices import from_matrix
    from instar.model.model import Model
    from instar.model.stage import Stage
    from instar.reporting.report import Report, report

__all__ = [
    "Analysis",
    "Bifurcation",
    "Build",
    "Check",
    "Collection",
    "Comparison",
    "ComputationError",
    "Conversion",
    "Equilibrium",
    "Evolution",
    "Examples",
    "Fertility",
    "Fit",
    "InputError",
    "InstarError",
    "InstarWarning",
    "Invasion",
    "Model",
    "ModelLike",
    "Report",
    "Result",
    "Simulation",
    "Stage",
    "Sweep",
    "Viability",
    "__version__",
    "analyze",
    "analyze_all",
    "bifurcate",
    "build",
    "check",
    "compare",
    "convert",
    "equilibrium",
    "evolve",
    "example",
    "examples",
    "fit",
    "fit_fertility",
    "from_life_table",
    "from_matrices",
    "from_matrix",
    "load",
    "load_collection",
    "report",
    "simulate",
    "sweep",
    "viability",
]

_HOMES = {
    "analysis.comparison.compare": ("compare",),
    "analysis.comparison.result": ("Comparison",),
    "analysis.conversion.check": ("Check", "check"),
    "analysis.conversion.convert": ("convert",),
    "analysis.conversion.examples": ("Examples", "examples"),
    "analysis.conversion.result": ("Conversion",),
    "analysis.evolution.evolve": ("evolve",),
    "analysis.evolution.result": ("Evolution",),
    "analysis.growth.analyze": ("analyze",),
    "analysis.growth.batch": ("analyze_all",),
    "analysis.growth.result": ("Analysis",),
    "analysis.result": ("Result",),
    "analysis.simulation.result": ("Simulation",),
    "analysis.simulation.simulate": ("simulate",),
    "analysis.stability.bifurcation": ("Bifurcation",),
    "analysis.stability.commands": ("bifurcate", "equilibrium"),
    "analysis.stability.equilibrium": ("Equilibrium",),
    "analysis.stability.invasion": ("Invasion",),
    "analysis.sweeps.result": ("Sweep",),
    "analysis.sweeps.sweep": ("sweep",),
    "analysis.viability.result": ("Viability",),
    "analysis.viability.viability": ("viability",),
    "errors": ("ComputationError", "InputError", "InstarError", "InstarWarning"),
    "estimation.census.build": ("Build", "build"),
    "estimation.series.fertility": ("Fertility", "fit_fertility"),
    "estimation.series.fit": ("Fit", "fit"),
    "io.databases.collection": ("Collection", "load_collection"),
    "io.life_tables.life_table": ("from_life_table",),
    "io.load": ("example", "load"),
    "io.options": ("ModelLike",),
    "io.several": ("from_matrices",),
    "model.from_matrices": ("from_matrix",),
    "model.model": ("Model",),
    "model.stage": ("Stage",),
    "reporting.report": ("Report", "report"),
}


def _reporting() -> Presenter:
    from instar.reporting import presentation

    return presentation


register_presenter(_reporting)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"instar.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'instar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
