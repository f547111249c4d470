"""Compile the solvers for a wheel: `python -m instar.cli.precompile FOLDER`, run by the build.

Machine code is made for the types of a solver's arguments. They are the same for every model, so
one small run of each solver shows them.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np

from instar.analysis.simulation.simulate import simulate
from instar.analysis.viability.stochastic_growth import stochastic_growth
from instar.analysis.viability.viability import viability
from instar.evaluation.calling import Kernel
from instar.evaluation.machine_code import keys, loading, store
from instar.evaluation.machine_code.compiler import compile_kernel
from instar.io.load import load
from instar.numerics.linear.batch_kernel import COLUMNS, analyze_stack


def run_every_solver() -> None:
    simulate("blowfly", 1)
    simulate("blowfly", 1, method="ebt", rtol=0.1)
    simulate("blowfly", 1, individuals=True, seed=1)
    simulate("two_stage", 1, individuals=True, seed=1)
    viability("two_stage", until=1, extinct_when="adult == 0", replicates=1, seed=1)
    viability("blowfly", until=1, extinct_when="adult < 1", individuals=False, replicates=1, seed=1)
    stochastic_growth(load("drought"), seed=1).estimate  # noqa: B018  (it is worked out on use)
    whole, survival, births = np.ones((3, 1, 1, 1))
    analyze_stack(whole, survival, births, np.zeros(1, dtype=bool), np.zeros((1, len(COLUMNS))))


def precompile(folder: Path) -> None:
    run_every_solver()
    for kernel in Kernel.every:
        for signature in kernel.entries:
            name = keys.file_name(keys.shipped_stem(kernel), signature)
            store.write(folder, name, compile_kernel(kernel, signature, loading.BASELINE))


if __name__ == "__main__":
    precompile(Path(sys.argv[1]))
