"""`analyze_all`: every matrix of a database, a row each."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from instar import backends
from instar.analysis.command import Scheduler, command
from instar.discrete.demography.many_matrices import analyze_matrices, explained
from instar.errors import InputError, InstarError, Undefined
from instar.io.databases.collection import Collection, load_collection, matrices_of
from instar.io.databases.compadre import Matrices
from instar.io.files import PathLike
from instar.io.load import is_database, listed_matrices, load_plain
from instar.io.options import ModelLike
from instar.model import fields
from instar.numerics.linear import spectrum

if TYPE_CHECKING:
    import pandas as pd


_MOST_THREADS = 8


@command
def analyze_all(
    collection: Collection | PathLike | Iterable[ModelLike],
    *,
    where: str | Sequence[str] = (),
    threads: int | None = None,
    scheduler: Scheduler | None = None,
) -> pd.DataFrame:
    """The main results for each matrix, beside its metadata. Times are in steps of that matrix.

    `collection` is from `load_collection`, or is a database's path or a list of models. A faulty
    matrix never stops the rest: `flags` names its faults, and `undefined` says why a value is
    missing.
    where: conditions on the metadata, such as "Class=Aves".
    """
    import pandas as pd

    problems: dict[int, str] = {}
    newborn_survival: dict[int, float] = {}
    if isinstance(collection, Collection):
        chosen = collection
    elif isinstance(collection, str | os.PathLike) and (
        is_database(collection) or listed_matrices(collection, None)
    ):
        chosen = load_collection(collection)
    else:
        chosen = _from_models(collection, problems, newborn_survival)
    if where:
        chosen = chosen.filter(*([where] if isinstance(where, str) else where))
    records = matrices_of(chosen)
    metadata = chosen.metadata
    workers = fields.whole(threads or 0) or min(os.cpu_count() or 1, _MOST_THREADS)
    columns = explained(analyze_matrices(records, workers, scheduler))
    if newborn_survival:
        columns["life_expectancy"] *= [newborn_survival.get(row, 1) for row in metadata["row"]]
    if problems:
        for position, row in enumerate(metadata["row"]):
            columns["undefined"][position] = problems.get(row, columns["undefined"][position])
    results = pd.DataFrame({"stages": [len(record.whole) for record in records], **columns})
    results = results.astype(
        {"irreducible": "boolean", "primitive": "boolean", "imprimitivity": "Int64"}
    )
    renamed = {name: f"metadata_{name}" for name in results if name in metadata}
    return pd.concat([metadata.rename(columns=renamed), results], axis=1)


def _from_models(
    sources: object, problems: dict[int, str], newborn_survival: dict[int, float]
) -> Collection:
    import pandas as pd

    if not isinstance(sources, Iterable) or isinstance(sources, str):
        raise InputError(
            "analyze_all", "expected a database or a list of models", "Use analyze for one."
        )
    names = []
    records = []
    for row, source in enumerate(sources, 1):
        names.append(source if isinstance(source, str) else "")
        try:
            model = load_plain(source)
            projection = backends.matrix_rates(model).projection
            spectrum.require_dense(projection.layout.size, "a batch")
            parts = [
                projection.parts[key].dense() for key in ("survival", "reproduction", "clones")
            ]
            unknown = 0 if projection.is_split else np.nan
            records.append(Matrices(projection.matrix.dense(), *(part + unknown for part in parts)))
            names[-1] = model.name
            newborn_survival[row] = model.newborn_survival
        except (InstarError, Undefined) as error:
            problems[row] = f"everything: {error}"
            records.append(Matrices(*np.full((4, 1, 1), np.nan)))
    return Collection(pd.DataFrame({"row": range(1, len(names) + 1), "name": names}), records)
