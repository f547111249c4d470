"""The result of the command `analyze` on a whole database."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from instar.analysis.growth.batch import analyze_all
from instar.analysis.result import Result, Table, plain, quantity
from instar.analysis.unused import unused_options

if TYPE_CHECKING:
    import pandas as pd


class DatabaseAnalysis(Result):
    """The table of `analyze_all`, as the command line reports it."""

    _command = "analyze"

    def __init__(
        self, path: str, where: Sequence[str], threads: int | None, scheduler: Any
    ) -> None:
        super().__init__([], {"database": path, "where": list(where)})
        self._frame = analyze_all(path, where=where, threads=threads, scheduler=scheduler)
        given = {"threads": threads, "scheduler": scheduler}
        self._note_unused(unused_options("analyze_all", given, []))

    @quantity
    def rows(self) -> list[dict[str, Any]]:
        """One object per matrix."""
        names, *rows = self._tables()["matrices"]
        return [dict(zip(names, row, strict=True)) for row in rows]

    def _tables(self) -> dict[str, Table]:
        values = self._frame.astype(object).where(self._frame.notna(), None)
        return {"matrices": [list(values.columns), *plain(values.to_numpy().tolist())]}

    def to_pandas(self) -> pd.DataFrame:
        return self._frame
