"""The `report` command: the analyses that apply to a model, together."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

import instar
from instar.analysis.command import command
from instar.analysis.result import Result, Table, quantity
from instar.backends import is_discrete
from instar.environment.weather import new_seed
from instar.errors import InstarError, Notice
from instar.expressions.trees import find
from instar.expressions.vocabulary import POPULATION
from instar.io.files import PathLike, write_text
from instar.io.load import load_plain
from instar.io.options import ModelLike, Reading
from instar.lifecycle.interpret import all_roots, as_written
from instar.lifecycle.many_traits import has_many_traits
from instar.model import fields
from instar.model.environment import is_random
from instar.model.model import Model
from instar.reporting.document import Paragraph, Section
from instar.reporting.reading import has_traits
from instar.reporting.summaries.general import describe

_REPLICATES = 200
_CYCLES = 12
"""A run lasts this many cycles or generations by default."""
_CYCLES_IF_SLOW = 4
_FEWEST_CYCLES = 4.5
"""A period is found only if the second half of the run holds two cycles."""
_RTOL_IF_SLOW = 1e-2
"""Traits in continuous time are slow to follow, and a figure needs few digits."""
_STEPS_PER_GENERATION = 8
"""A guess, for a model that has no generation time."""
_MOST_LOG_GROWTH = 8
"""A population that keeps growing or shrinking is followed until it has changed by e to this."""
_RANDOM_STEPS = 100
_FEWEST_STEPS = 20
_MOST_STEPS = 20_000


class Report(Result):
    """`html` is the page."""

    _command = "report"
    _plain_keys = ("findings", "skipped", "commands")

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._check = instar.check(model)
        self._notices += self._check.warnings
        self._sections: dict[str, Section] = {}
        self.skipped: dict[str, str] = {}

        at = options.get("at")
        has_feedback = _has_feedback(model)
        growth = self._add("Growth", "analyze", at=at) if model.stages else None
        steady = self._add_equilibrium(at) if has_feedback else None

        is_slow = not is_discrete(model) and has_traits(model)
        cycles = _CYCLES_IF_SLOW if is_slow and has_feedback else _CYCLES
        until = options.get("until") or _horizon(model, growth, steady, cycles)
        needs_individuals = is_discrete(model) and has_many_traits(model)
        if needs_individuals or any(map(is_random, model.inputs.values())):
            self._seed = options.get("seed", new_seed())
            self._add(
                "Random runs",
                "simulate",
                until=until,
                individuals=needs_individuals or None,
                replicates=_REPLICATES,
                seed=self._seed,
            )
            self._add("Risk", "viability", until=until, seed=self._seed)
        else:
            rtol = _RTOL_IF_SLOW if is_slow else None
            self._add("Through time", "simulate", until=until, rtol=rtol)

        self.findings = [section.finding for section in self._sections.values()]
        self.commands = [section.command_line for section in self._sections.values()]
        self._gather_warnings()

    def _add(self, title: str, command: str, **given: Any) -> Any:
        """Run a command, and give its result; or note why it was skipped, and give None."""
        given = {key: value for key, value in given.items() if value is not None}
        try:
            result = getattr(instar, command)(self._model, **given)
            verdict, *_ = describe(result)  # all of it, so that any failure comes now
        except InstarError as error:
            self.skipped[title] = str(error)
            return None
        assert isinstance(verdict, Paragraph)
        finding = verdict.text.removeprefix(f"{self._model.name}. ")
        self._sections[title] = Section(command, given, result, finding)
        return result

    def _add_equilibrium(self, at: float | None) -> Any:
        steady = self._add("Equilibrium", "equilibrium", at=at)
        if steady is None or steady.context.details().present or steady.stable:
            return steady
        del self._sections["Equilibrium"]
        self.skipped["Equilibrium"] = "None was found but extinction, which is unstable."
        return None

    def _gather_warnings(self) -> None:
        """Each once, under the title of the first section that gives it."""
        seen = set(self._notices)
        for title, section in self._sections.items():
            for notice in section.result.warnings:
                if notice not in seen:
                    seen.add(notice)
                    self._notices.append(Notice(notice.code, f"{title}: {notice.message}"))

    @quantity
    def results(self) -> dict[str, Any]:
        """By command, its whole result."""
        return {own.command: own.result.to_dict() for own in self._sections.values()}

    @cached_property
    def html(self) -> str:
        from instar.reporting.page import page

        return page(self, self._check, self._sections)

    def _tables(self) -> dict[str, Table]:
        rows = [[title, section.finding] for title, section in self._sections.items()]
        return {"Findings": [["section", "finding"], *rows]}

    def save(self, path: PathLike, plot: str | None = None) -> None:
        """An html file is the page."""
        if Path(path).suffix.lower() in (".html", ".htm"):
            write_text(path, self.html)
        else:
            super().save(path, plot)


def _has_feedback(model: Model) -> bool:
    """Whether anything could hold the population at an equilibrium other than extinction."""
    has_immigrants = any(life.immigrants for life in as_written(model).lives.values())
    has_quotas = any(own.take or own.add or own.limit for own in model.actions.values())
    return bool(
        model.variables or has_immigrants or has_quotas or find(all_roots(model), *POPULATION)
    )


def _horizon(model: Model, growth: Any, steady: Any, cycles: int) -> float:
    """That many cycles or generations, or less for a population that keeps growing."""
    period = steady.period if steady else None
    generation = (growth.generation_time or {}).get("cohort") if growth else None
    span = cycles * (period or generation or _STEPS_PER_GENERATION * model.step)
    if steady is None and growth and growth.r:
        span = min(span, _MOST_LOG_GROWTH / abs(growth.r))
    if any(map(is_random, model.inputs.values())) and is_discrete(model):
        span = _RANDOM_STEPS * model.step
    span = float(f"{span:.1g}")  # a round number
    if period and not steady.stable:
        span = max(span, float(f"{_FEWEST_CYCLES * period:.2g}"))
    if not is_discrete(model):
        return span
    steps = min(max(math.ceil(span / model.step), _FEWEST_STEPS), _MOST_STEPS)
    return round(steps * model.step, 9)


@command
def report(
    model: ModelLike,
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
    return Report(load_plain(model, **reading), options)
