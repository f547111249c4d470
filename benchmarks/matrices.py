"""Matrices and databases, against NumPy, matpopmod and rdata."""

import sys
import tracemalloc
import warnings

import numpy as np
from timing import COMMAND, DATA, best, process, report, skipped

import instar
from instar.io.databases.collection import matrices_of

COMADRE = DATA / "COMADRE_v.3.0.1.RData"


def start_up():
    numpy, small, helping = best(
        process(sys.executable, "-c", "import numpy"),
        process(COMMAND, "analyze", "thistle"),
        process(COMMAND, "--help"),
        repeats=15,
    )
    report("`instar analyze thistle` / importing NumPy", small, numpy, at_most=4)
    report("`instar --help` / importing NumPy", helping, numpy)


def leslie():
    def job(size):
        births = np.where(np.arange(size) > size / 3, 30 / size, 0)
        stage = {"ages": [0, size - 1], "becomes": {"n": 1 - 3 / size}, "produces": {"n": "f[age]"}}
        return lambda: (
            instar.analyze(
                instar.Model(time="discrete", stages={"n": stage}, parameters={"f": births})
            ).by_state
        )

    def peak(size):
        tracemalloc.start()
        job(size)()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most / 1e6

    report(
        "Leslie, 100,000 / 10,000 classes: time",
        *best(job(100_000), job(10_000), repeats=3),
        at_most=15,
    )
    report(
        "Leslie, 100,000 / 10,000 classes: Python's memory (MB)",
        peak(100_000),
        peak(10_000),
        at_most=15,
    )


def database():
    if not COMADRE.exists():
        return skipped("COMADRE", "the file is absent")
    import matpopmod
    import rdata

    warnings.simplefilter("ignore")
    collection = instar.load_collection(COMADRE)
    records = matrices_of(collection)
    whole = [record.whole for record in records if np.isfinite(record.whole).all()]
    stacks = [np.array([a for a in whole if len(a) == size]) for size in {len(a) for a in whole}]

    def two_eigs():
        return [(np.linalg.eig(stack), np.linalg.eig(stack.transpose(0, 2, 1))) for stack in stacks]

    report(
        "`analyze_all` / two stacked `eig`",
        *best(lambda: instar.analyze_all(collection), two_eigs),
        at_most=3,
    )

    def peer(record):
        model = matpopmod.MPM(S=record.survival, F=record.reproduction + record.clones)
        return (
            model.lmbd,
            model.R0,
            model.T_a,
            model.T_R0,
            model.mu1,
            model.damping_ratio,
            model.life_expectancy,
            model.primitive,
        )

    def accepts(record):
        try:
            return bool(peer(record))
        except Exception:
            return False

    accepted = collection.filter(np.array([accepts(record) for record in records]))
    times = best(
        lambda: list(map(peer, matrices_of(accepted))),
        lambda: instar.analyze_all(accepted),
        repeats=3,
    )
    report(
        f"matpopmod / `analyze_all`, on the {len(accepted):,} matrices it accepts",
        *times,
        at_least=25,
    )
    times = best(
        lambda: instar.load_collection(COMADRE),
        lambda: rdata.read_rda(COMADRE),
        repeats=1,
        warm=False,
    )
    return report("reading COMADRE / rdata", *times, at_most=0.2)


def main():
    start_up()
    leslie()
    database()
