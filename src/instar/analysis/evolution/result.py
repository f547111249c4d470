"""The result of `evolve`: singular strategies, and their two kinds of stability."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.evolution.by_runs import NO_RESIDENT, Gradients, Selection, brackets
from instar.analysis.evolution.fitness import Landscape
from instar.analysis.evolution.strategies import Strategy, between, of_several
from instar.analysis.long_run.growth import withholding
from instar.analysis.result import Result, Table, columns_to_table, quantity
from instar.analysis.stability.invasion import chosen_names
from instar.analysis.stability.rare_among import SEED, has_varying_environment, may_follow_course
from instar.analysis.stability.settling_part import settling_part
from instar.analysis.stability.shared import held_notices
from instar.arrays import Floats
from instar.backends import effort_of_runs
from instar.errors import InputError, InstarError, Notice, Undefined, Unsettled, listing
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run.mutants import evolving
from instar.lifecycle.long_run.time_scales import has_weather
from instar.model.model import Model
from instar.progress import progress
from instar.records import Record

_SCAN = 21
"""The values of a single trait at which the selection gradient is taken."""
_SCAN_OF_SLOW_RUNS = 9
_SCAN_OF_SEVERAL = 5
_STARTS_OF_SEVERAL = 2
_DISTINCT = 3
"""Strategies that are within this many errors of each other are one."""


class Evolution(Result):
    """Where selection takes one or several traits."""

    _command = "evolve"
    _before_pickling = ("strategies",)

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._settling_part, notices = settling_part(model, options, options["trait"])
        self._notices += notices
        model = self._model
        self._keys_of_traits = list(options["trait"])
        chosen = options["stages"] and chosen_names(model, options["stages"], "stages")
        if set(chosen or ()) & set(model.variables):
            raise InputError("stages", "a variable cannot evolve", "Write it as a stage.")
        self._who = evolving(model, self._keys_of_traits, chosen)
        self._may_run = may_follow_course(model, options)
        self._is_varying = self._may_run and has_varying_environment(model)
        if self._is_varying and has_weather(model):
            self._seed = options.get("seed", SEED)
        if not self._is_varying:
            self._notices += held_notices(model, options.get("at"))
        if self._who.is_infection and chosen is None:
            message = f"The trait is taken to be the infection's ({listing(self._who.stages)})."
            self._notices.append(Notice("infection", f"{message} For the host's, give --stages."))
        low, high = np.array(list(options["trait"].values())).T
        self._width = high - low
        self._scan = np.linspace(low, high, self._scan_size())
        self._is_run = np.full(len(self._scan), self._is_varying)
        """By value of the scan: whether the resident never settles."""
        with np.errstate(all="ignore"):
            self._gradients = self._scanned()
            self._found = list(self._strategies())

    def _scan_size(self) -> int:
        if len(self._width) > 1:
            return _SCAN_OF_SEVERAL
        is_slow = self._is_varying and effort_of_runs(self._model).is_slow
        return _SCAN_OF_SLOW_RUNS if is_slow else _SCAN

    @cached_property
    def _land(self) -> Landscape:
        options = self._options
        return Landscape(
            self._model, options["trait"], self._who, options.get("at"), options["mesh"]
        )

    @cached_property
    def _selection(self) -> Selection:
        options = self._options
        return Selection(
            self._model, options["trait"], self._who, self._seed or SEED, options["mesh"]
        )

    def _scanned(self) -> Gradients:
        found = Gradients(np.full(self._scan.shape, np.nan), np.zeros(self._scan.shape))
        reasons: dict[str, list[float]] = {}
        with progress("Finding selection gradients", len(self._scan)) as advance:
            for k in np.flatnonzero(~self._is_run).tolist():
                try:
                    self._check_twin(self._scan[k])
                    found.values[k] = self._land.gradient(self._scan[k])
                except Undefined as reason:
                    self._is_run[k] = self._may_run and isinstance(reason, Unsettled)
                    if not self._is_run[k]:
                        reasons.setdefault(str(reason), []).append(self._scan[k, 0])
                advance(k)
        if self._is_run.any():
            run = self._scan[self._is_run]
            found.values[self._is_run], found.errors[self._is_run] = self._selection.gradients(run)
            if len(lost := self._scan[self._is_run & np.isnan(found.values[:, 0]), 0]):
                reasons[self._why_lost()] = list(lost)
            why = "the environment varies" if self._is_varying else "it cycles"
            message = f"Fitness is averaged along the resident's own course where {why}."
            self._notices.append(Notice("long_run", message))
        self._note_left_out(reasons, everywhere=bool(np.isnan(found.values).all()))
        return found

    def _why_lost(self) -> str:
        lives = life_cycle(self._model).lives
        if not self._who.is_infection and any(lives[n].immigrants for n in self._who.stages):
            return "the resident is kept up by immigration"
        return NO_RESIDENT

    def _note_left_out(self, reasons: Mapping[str, list[float]], everywhere: bool) -> None:
        if everywhere:
            remedy = "Evolution needs a resident that crowding keeps in bounds. Try another range."
            raise InputError("trait", f"over its whole range {' or '.join(reasons)}", remedy)
        for why, values in reasons.items():
            where = f"{self._keys_of_traits[0]} from {values[0]:g} to {values[-1]:g}"
            message = f"Left out, at {len(values)} values of {where}: {why}."
            self._notices.append(Notice("no_resident", message))

    def _check_twin(self, traits: Floats) -> None:
        if abs(twin := self._land.fitness(self._land.resident(traits), traits)) > 1e-6:
            cause = (
                f"a resident's twin has fitness {twin:.3g}, not 0, so these stages do not renew "
                "themselves alone"
            )
            raise InputError("stages", cause, "Remove immigration, or name the whole life cycle.")

    def _strategies(self) -> Iterator[Strategy]:
        size = np.nanmax(np.abs(self._gradients.values) * self._width)
        if size < 1e-9:
            self._notices.append(Notice("neutral", "The trait makes no difference to fitness."))
            return
        candidates = self._of_one() if len(self._width) == 1 else self._of_several(size)
        found: list[Strategy] = []
        for new in filter(None, candidates):
            gaps = [np.abs(new.traits - old.traits) / (new.error + old.error) for old in found]
            if all(gap.max() > _DISTINCT for gap in gaps):
                found.append(new)
                yield new

    def _of_one(self) -> Iterator[Strategy | None]:
        values, slopes = self._scan[:, 0], self._gradients.values[:, 0]
        for first, last in brackets(self._gradients):
            low, high, rise = values[first], values[last], slopes[last] - slopes[first]
            is_run = bool(self._is_run[first : last + 1].any())
            try:
                if not is_run:
                    yield between(self._land, low, high, rise)
            except Undefined as reason:
                is_run = self._may_run and isinstance(reason, Unsettled)
            if is_run:
                guess = low - slopes[first] * (high - low) / rise
                found = self._selection.strategy(np.array([guess]))
                if found is None:
                    message = (
                        f"Selection changes sign from {low:g} to {high:g}, but no zero was found."
                    )
                    self._notices.append(Notice("search_cut", message))
                yield found

    def _of_several(self, size: float) -> Iterator[Strategy | None]:
        lasts = np.isfinite(self._gradients.values[:, 0])
        if (lasts & ~self._is_run).any():
            yield from of_several(self._land, self._scan, size)
        steepness = np.abs(self._gradients.values * self._width).max(axis=1)
        run = np.flatnonzero(lasts & self._is_run)
        for k in run[np.argsort(steepness[run])][:_STARTS_OF_SEVERAL]:
            yield self._selection.strategy(self._scan[k])

    @quantity
    def traits(self) -> list[str]:
        return self._keys_of_traits

    @quantity
    def strategies(self) -> list[Record]:
        """Where the selection gradient is zero. `value` is a number, or for several traits an
        object."""
        found = []
        for traits, _, hessian, jacobian, resident, sampling in self._found:
            doubt = max(1e-3 * np.abs(jacobian).max(), sampling)
            top, pull = (np.linalg.eigvalsh(m + m.T).max() / 2 for m in (hessian, jacobian))
            stable = None if abs(top) < doubt else bool(top < 0)
            # With several traits, between these two cases it depends on their genetic variances.
            attracts = None
            if pull < 0:
                attracts = True
            elif np.linalg.eigvals(jacobian).real.max() > 0:
                attracts = False
            found.append(
                Record(
                    value=self._named(traits),
                    evolutionarily_stable=stable,
                    convergence_stable=attracts,
                    kind=_KINDS.get((stable, attracts), "degenerate"),
                    resident=resident,
                )
            )
        return found

    def _named(self, values: Floats) -> Any:
        return (
            float(values[0])
            if len(values) == 1
            else dict(zip(self._keys_of_traits, values.tolist(), strict=True))
        )

    def _single(self) -> Floats:
        if len(self._keys_of_traits) > 1:
            raise Undefined("it is given for one trait at a time")
        return self._scan[:, 0]

    @quantity
    def gradient(self) -> Record:
        """The selection `gradient` by the resident's `value`."""
        return Record(value=self._single(), gradient=self._gradients.values[:, 0])

    @quantity
    def invasibility(self) -> Record:
        """`fitness` by mutant (rows) and resident (columns), both at the same `value`s."""
        values = self._single()
        table = np.full((len(values),) * 2, np.nan)
        lasts = np.isfinite(self._gradients.values[:, 0])
        for column in np.flatnonzero(lasts & ~self._is_run):
            resident = self._land.resident(self._scan[column])
            for row, mutant in enumerate(self._scan):
                with contextlib.suppress(InstarError, Undefined):
                    table[row, column] = self._land.fitness(resident, mutant)
        if (run := lasts & self._is_run).any():
            with withholding():
                table[:, run] = self._selection.fitness(self._scan[run], self._scan, rough=True)
        return Record(value=values, fitness=table)

    def fitness(self, resident: float | Sequence[float], mutant: float | Sequence[float]) -> float:
        """The mutant's growth rate per time unit, more accurately than in `invasibility`."""
        own, other = (
            np.array(traits, dtype=float).reshape(len(self._keys_of_traits))
            for traits in (resident, mutant)
        )
        try:
            return self._fitness(own, other)
        except Undefined as reason:
            raise InputError("resident", str(reason), "Choose another value.") from None

    def _fitness(self, resident: Floats, mutant: Floats) -> float:
        try:
            if not self._is_varying:
                return self._land.fitness(self._land.resident(resident).refined(1e-6)[0], mutant)
        except Unsettled:
            if not self._may_run:
                raise
        return float(self._selection.fitness(resident[None], mutant[None], rough=False)[0, 0])

    def _errors(self) -> dict[str, Any]:
        errors: dict[str, Any] = {"strategies": [self._named(own.error) for own in self._found]}
        if self._is_run.any() and len(self._width) == 1:
            errors["gradient"] = self._gradients.errors[:, 0]
        return errors

    def _details(self) -> Record:
        """The selection gradient of the first trait, along a scan of all their ranges."""
        return Record(gradient=self._gradients.values[:, 0])

    def _tables(self) -> dict[str, Table]:
        rows = [
            [s.kind, *found.traits.tolist(), s.evolutionarily_stable, s.convergence_stable]
            for s, found in zip(self.strategies or (), self._found, strict=True)
        ]
        tables = {
            "Strategies": [
                ["kind", *self._keys_of_traits, "evolutionarily stable", "convergence stable"],
                *rows,
            ]
        }
        return tables | ({"Gradient": columns_to_table(self.gradient)} if self.gradient else {})


_KINDS: dict[tuple[bool | None, bool | None], str] = {
    (True, True): "continuously stable",
    (False, True): "branching point",
    (True, False): "garden of Eden",
    (False, False): "repeller",
}
