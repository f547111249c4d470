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
    from instar.analysis.conversion.check import check
    from instar.analysis.conversion.convert import convert
    from instar.analysis.conversion.examples import examples
    from instar.analysis.evolution.evolve import evolve
    from instar.analysis.growth.analyze import analyze
    from instar.analysis.growth.batch import analyze_all
    from instar.analysis.simulation.simulate import simulate
    from instar.analysis.stability.commands import bifurcate, equilibrium
    from instar.analysis.sweeps.sweep import sweep
    from instar.analysis.viability.viability import viability
    from instar.errors import ComputationError, InputError, InstarError
    from instar.estimation.census.build import build
    from instar.estimation.series.fertility import fit_fertility
    from instar.estimation.series.fit import fit
    from instar.io.databases.collection import load_collection
    from instar.io.life_tables.life_table import from_life_table
    from instar.io.load import example, load
    from instar.model.from_matrices import from_matrices, from_matrix
    from instar.model.model import Model
    from instar.model.stage import Stage
    from instar.reporting.report import report

__all__ = [
    "ComputationError",
    "InputError",
    "InstarError",
    "Model",
    "Stage",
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
    "analysis.growth.analyze": ("analyze",),
    "analysis.growth.batch": ("analyze_all",),
    "analysis.conversion.check": ("check",),
    "analysis.comparison.compare": ("compare",),
    "analysis.conversion.convert": ("convert",),
    "analysis.conversion.examples": ("examples",),
    "analysis.simulation.simulate": ("simulate",),
    "analysis.viability.viability": ("viability",),
    "analysis.stability.commands": ("equilibrium", "bifurcate"),
    "analysis.evolution.evolve": ("evolve",),
    "estimation.census.build": ("build",),
    "estimation.series.fit": ("fit",),
    "estimation.series.fertility": ("fit_fertility",),
    "analysis.sweeps.sweep": ("sweep",),
    "reporting.report": ("report",),
    "errors": ("ComputationError", "InputError", "InstarError"),
    "io.databases.collection": ("load_collection",),
    "io.life_tables.life_table": ("from_life_table",),
    "io.load": ("example", "load"),
    "model.from_matrices": ("from_matrices", "from_matrix"),
    "model.model": ("Model",),
    "model.stage": ("Stage",),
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
