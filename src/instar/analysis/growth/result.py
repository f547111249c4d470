"""The keys that `analyze` gives for every kind of model, and their definitions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from instar.analysis.growth.target import Dial, solve_for
from instar.analysis.result import Result, Table, columns_to_table, flattened, frame, quantity
from instar.arrays import Floats
from instar.errors import InputError, Undefined, located
from instar.model.from_matrices import counts_by_stage
from instar.records import Record

if TYPE_CHECKING:
    import pandas as pd

_BY_STAGE = ("stable_distribution", "reproductive_value", "remaining_life")


class Analysis(Result):
    """The long-run growth of a population and the life of its individuals.

    Each kind of model supplies the quantities; one that does not exist is None, and `undefined`
    says why. docs/analyze.md defines them all.
    """

    _command = "analyze"
    _plain_keys = ("lambda_", "r", "R0", "generation_time")

    lambda_: quantity[float]
    r: quantity[float]
    R0: quantity[float]
    generation_time: quantity[Record]
    life_expectancy: quantity[float]
    remaining_life: quantity[dict[str, float | None]]
    damping_ratio: quantity[float]
    imprimitivity: quantity[int]
    stable_distribution: quantity[dict[str, float]]
    reproductive_value: quantity[dict[str, float]]
    by_state: quantity[dict[str, Record]]
    parameters: quantity[dict[str, Record]]
    life_table: quantity[Record]
    classes: quantity[list[str]]

    def _needs(self, key: str) -> Any:
        """Another key's value; if that is undefined, so is this one, for the same reason."""
        value = getattr(self, key)
        if value is None:
            raise Undefined(self._reasons[key.rstrip("_")])
        return value

    @quantity
    def doubling_time(self) -> float:
        """log(2) / r, for a growing population."""
        return self._time_to_change(1)

    @quantity
    def halving_time(self) -> float:
        """log(2) / -r, for a declining population."""
        return self._time_to_change(-1)

    @quantity
    def target(self) -> Record:
        """The value of `vary` that gives the `target` lambda."""
        wanted, key = self._options.get("target"), self._options.get("vary", "")
        if wanted is None:
            raise Undefined("none was asked for; use --target with --vary")
        dial = self._dial(key)
        value = solve_for(dial, wanted)
        return Record({"lambda": wanted, "vary": key, "value": value, "change": value - dial[0]})

    @quantity
    def intervals(self) -> dict[str, Record]:
        """The `mean` and 95% `interval` of the main figures over the draws of uncertain
        parameters."""
        raise Undefined("no uncertainty was given")

    def _dial(self, key: str) -> Dial:
        raise NotImplementedError

    def _newborn_shares(self) -> Floats | None:
        choice = self._options.get("newborn")
        if choice is None:
            return None
        with located("newborn"):
            shares = counts_by_stage(
                list(self._model.stages), {choice: 1} if isinstance(choice, str) else choice
            )
            if not shares.any():
                raise InputError("", "all the shares are 0", "Name a stage.")
        return shares / shares.sum()

    def _time_to_change(self, sign: int) -> float:
        rate = self._needs("r")
        if sign * rate <= 1e-13:
            raise Undefined(f"the population does not {'grow' if sign > 0 else 'decline'}")
        return math.log(2) / abs(rate)

    def _stage_table(self) -> Table:
        columns = {key: getattr(self, key) or {} for key in _BY_STAGE}
        rows = [
            [name, *(column.get(name) for column in columns.values())]
            for name in self._model.stages
        ]
        return [["stage", *columns], *rows]

    def _tables(self) -> dict[str, Table]:
        reasons = self.undefined
        values = flattened({key.rstrip("_"): getattr(self, key) for key in self._keys()})
        summary = [[key, value, reasons.get(key, "")] for key, value in values]
        tables = {
            "summary": [["quantity", "value", "why undefined"], *summary],
            "stages": self._stage_table(),
        }
        if self.life_table:
            tables["life table"] = columns_to_table(self.life_table)
        labels = self.classes or []
        for key in ("matrix", "sensitivity", "elasticity") if labels else ():
            if (surface := getattr(self, key)) is not None:
                rows = ([label, *row] for label, row in zip(labels, surface.tolist(), strict=True))
                tables[key] = [["", *labels], *rows]
        return tables

    def to_pandas(self) -> pd.DataFrame:
        """The stable distribution, reproductive value and remaining life, a row per stage."""
        return frame(self._stage_table())
