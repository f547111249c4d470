"""The `report` command: the analyses that apply to a model, together."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

import instar
from instar.analysis.result import Result, Table, quantity
from instar.environment.weather import new_seed
from instar.errors import InstarError, Notice
from instar.expressions.trees import find
from instar.expressions.vocabulary import POPULATION
from instar.io.files import PathLike, write_text
from instar.io.load import load
from instar.io.options import Reading
from instar.lifecycle.interpret import all_roots
from instar.model import fields
from instar.model.environment import is_random
from instar.model.model import Model
from instar.reporting.document import Paragraph
from instar.reporting.summaries.general import describe


class Report(Result):
    """`html` is the page."""

    _command = "report"
    _plain_keys = ("findings", "skipped", "commands")

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._check, self._parts = instar.check(model), dict[str, tuple[str, Any]]()
        self.findings, self.skipped, self.commands = list[str](), dict[str, str](), list[str]()
        self._notices += self._check.warnings
        at, meshed = (
            options.get("at"),
            model.time == "continuous" and any(s.state for s in model.stages.values()),
        )
        growth = self._add("Growth", "analyze", at=at) if model.stages else None
        feedback = (
            model.variables
            or find(all_roots(model), *POPULATION)
            or any(stage.immigration for stage in model.stages.values())
        )
        steady = self._add("Equilibrium", "equilibrium", at=at) if feedback else None
        if steady is not None and not steady._best.names and not steady.stable:
            del self._parts["Equilibrium"], self.findings[-1], self.commands[-1]
            self.skipped["Equilibrium"], steady = (
                "None was found but extinction, which is unstable.",
                None,
            )
        until = options.get("until") or _horizon(
            model, growth, steady, 4 if meshed and feedback else 12
        )
        if any(map(is_random, model.inputs.values())):
            self._seed = options.get("seed", new_seed())
            self._add("Random runs", "simulate", until=until, replicates=200, seed=self._seed)
            self._add("Risk", "viability", until=until, seed=self._seed)
        else:
            self._add("Through time", "simulate", until=until, rtol=1e-2 if meshed else None)
        seen = set(self._notices)
        for title, (_, result) in self._parts.items():
            self._notices += [
                Notice(one.code, f"{title}: {one.message}")
                for one in result.warnings
                if one not in seen
            ]
            seen.update(result.warnings)

    def _add(self, title: str, command: str, **given: Any) -> Any:
        given = {key: value for key, value in given.items() if value is not None}
        try:
            result = getattr(instar, command)(self._model, **given)
            verdict = next(iter(list(describe(result))))
        except InstarError as error:
            self.skipped[title] = str(error)
            return None
        assert isinstance(verdict, Paragraph)
        self._parts[title] = command, result
        averaged = " That is the mean over the runs." * ("replicates" in given)
        self.findings.append(verdict.text.removeprefix(f"{self._model.name}. ") + averaged)
        self.commands.append(
            " ".join(
                [
                    f"instar {command} model.toml",
                    *(f"--{key} {value}" for key, value in given.items()),
                ]
            )
        )
        return result

    @quantity
    def results(self) -> dict[str, Any]:
        """By command, its whole result."""
        return {command: result.to_dict() for command, result in self._parts.values()}

    @cached_property
    def html(self) -> str:
        from instar.reporting.page import page

        return page(self)

    def _tables(self) -> dict[str, Table]:
        return {
            "Findings": [
                ["section", "finding"],
                *map(list, zip(self._parts, self.findings, strict=True)),
            ]
        }

    def save(self, path: PathLike, plot: str | None = None) -> None:
        """An html file is the page."""
        if Path(path).suffix.lower() in (".html", ".htm"):
            write_text(path, self.html)
        else:
            super().save(path, plot)


def _horizon(model: Model, growth: Any, steady: Any, count: int) -> float:
    """That many cycles or generations, or less for a population that keeps growing."""
    generation = growth and (growth.generation_time or {}).get("cohort")
    span = count * ((steady and steady.period) or generation or 8 * model.step)
    if steady is None and growth and growth.r:
        span = min(span, 8 / abs(growth.r))
    if any(map(is_random, model.inputs.values())) and model.time == "discrete":
        span = 100 * model.step
    span = float(f"{span:.1g}")
    return (
        span
        if model.time == "continuous"
        else round(min(max(math.ceil(span / model.step), 20), 20_000) * model.step, 9)
    )


def report(
    model: Any,
    *,
    until: float | None = None,
    at: float | None = None,
    seed: int | None = None,
    **reading: Unpack[Reading],
) -> Report:
    """Findings, figures, warnings and errors for any model; `.save("page.html")` writes the page.

    until: the length of the run; by default a dozen generations or cycles.
    at: hold rates that change with time at this moment, for growth and equilibrium.
    """
    options = fields.read_keys(
        {"until": until, "at": at, "seed": seed},
        {"until": fields.positive, "at": fields.real, "seed": fields.whole},
    )
    return Report(load(model, **reading), options)
