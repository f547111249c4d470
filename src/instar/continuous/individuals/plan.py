"""A life cycle as the tables and the compiled expressions that the simulation reads."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from instar.continuous.individuals import landmarks, roughness
from instar.continuous.individuals.founders import cumulative_hazard
from instar.continuous.individuals.kernel import records
from instar.continuous.individuals.kernel.records import NONE, Family, Holding, Summing, table
from instar.continuous.individuals.needs import Needs
from instar.continuous.individuals.readings import ENDED, Sum
from instar.errors import InputError, Notice
from instar.evaluation import native
from instar.expressions import distributions
from instar.expressions.trees import ONE, TIME, ZERO, Expr, call, leaf, number, substitute
from instar.lifecycle import durations
from instar.lifecycle.actions import SAME_TIME, Effect, Word, last_release
from instar.lifecycle.arrivals import ENDLESS, options_of
from instar.lifecycle.fates import Fate, Life, Litter, Outcome, Trait, Trigger
from instar.lifecycle.many_traits import refuse_mesh
from instar.lifecycle.validity import Limit, trait_range
from instar.model.model import Model
from instar.numerics.sampling import LITTERS, Draw

Entry = dict[str, Any]

DENSITY_CELLS = {1: 100, 2: 30}
"""By the number of traits: the cells along each, from which density() is estimated."""
_RARE_DURATION = 1e-6


class _Rows(list[Expr]):
    """The expressions of one code."""

    def row(self, value: Expr) -> int:
        if value not in self:
            self.append(value)
        return self.index(value)


class Tables:
    """The records of a model, and its codes."""

    def __init__(self, model: Model, needs: Needs) -> None:
        self._model = model
        self._needs = needs
        self._readings = readings = needs.readings
        self._index = {name: index for index, name in enumerate(needs.lives)}
        self.width = max([records.LEAST_TRAITS, *map(len, needs.followed.values())])
        """Every individual has room for this many traits."""
        self._asker = [leaf("asker", position) for position in range(self.width)]
        self._uniforms = [leaf("uniform", position) for position in range(self.width + 1)]
        self.shared = self._shared_leaves()
        self.codes: list[native.Native] = []
        self.most_rows = 1
        self.most_rates = 1
        self.outcome_places: list[str] = []
        self._fates: list[Entry] = []
        self._outcomes: list[Entry] = []
        self._laws: list[Entry] = []
        self._traits: list[Entry] = []
        self._knots = np.zeros(0, records.KNOT)
        self._effects: list[Entry] = [{} for _ in needs.effects]
        self._pools: list[int] = []

        stages = [self._stage(life) for life in needs.lives.values()]
        self.stages = table(records.STAGE, [*stages, self._outside()])
        self.traits = table(records.TRAIT, self._traits).reshape(-1, self.width)
        sums = [self._sum(node, own) for node, own in readings.sums.items() if node in needs.used]
        self.plan = records.Plan(
            codes=np.zeros(0, records.CODE),
            constants=np.zeros(0),
            fates=table(records.FATE, self._fates),
            outcomes=table(records.OUTCOME, self._outcomes),
            laws=table(records.LAW, self._laws).reshape(-1, self.width + 1),
            sums=table(records.SUM, sums),
            durations=self._knots,
            times=np.zeros(0),
            breaks=np.zeros(0),
            effects=table(records.EFFECT, self._effects),
            pools=np.array(self._pools, dtype=np.intp),
            schedule=np.zeros(0, records.DUE_ACTION),
            last_release=last_release(model) * (1 - SAME_TIME),
            series_code=self._compile(needs.series, None),
            conditions_code=self._compile(needs.tests, None) if needs.tests else NONE,
            is_steady=needs.is_steady,
            has_jumps=any(own.jump is not ZERO for own in readings.variables.values()),
            has_diffusion=bool(np.any(self.stages["roughness_row"] != NONE)),
        )
        """Without its constants and its times."""

    def _shared_leaves(self) -> tuple[Expr, ...]:
        readings, names = self._readings, [*self._index, None]
        return (
            *(TIME, ENDED, roughness.STEP, *self._asker, *self._uniforms),
            *(leaf(kind, name) for kind in ("count", "entered", "died") for name in names),
            *readings.variables,
            *readings.lags,
            *(leaf("replayed", node) for node in readings.lags),
            *(node for node, own in readings.sums.items() if own.asker is None),
        )

    def columns(self, stage: str | None) -> tuple[Expr, ...]:
        if stage is None or not self._needs.has_members(stage):
            return ()
        traits = [trait.leaf for trait in self._needs.followed[stage]]
        unread = [leaf("unread", column) for column in range(len(traits), 2 * self.width)]
        computed = [node for node, own in self._readings.sums.items() if own.asker == stage]
        return (*traits, *unread, *computed)

    def _compile(self, roots: Sequence[Expr], stage: str | None) -> int:
        self.codes.append(native.compiled(tuple(roots), self.shared, self.columns(stage)))
        self.most_rows = max(self.most_rows, len(roots))
        return len(self.codes) - 1

    def _stage(self, life: Life) -> Entry:
        traits, name = self._needs.followed[life.name], life.name
        rates = _Rows([_margin(self._needs.limits[name])])
        entries = [self._trait(life, trait, rates) for trait in traits]
        self._traits += entries + [{}] * (self.width - len(traits))
        strides = [
            self._readings.constant((name, position, "stride"), entry["stride"])
            for position, entry in enumerate(entries)
        ]
        at_rates = life.triggered_by(Trigger.RATE)
        unevenness = roughness.roughness(traits, strides, [fate.rate for fate in at_rates])
        holding = Holding.QUEUE if traits else Holding.COUNT
        entry = {
            "holding": Holding.MEMBERS if self._needs.has_members(name) else holding,
            "traits": len(traits),
            "roughness_row": NONE if unevenness is ZERO else rates.row(unevenness),
            "first_knot": len(self._knots),
        }
        is_released = any(own.target == name for own in self._needs.releases)
        if life.late_entries or (life.drawn_duration and is_released):
            law = durations.duration_law(life, self._readings.known)
            self._knots = np.append(self._knots, cumulative_hazard(law))
        entry["end_knot"] = len(self._knots)
        return entry | self._with_fates(name, rates, at_rates, life.triggered_by(Trigger.ENDING))

    def _outside(self) -> Entry:
        rates = _Rows([_margin(self._needs.limits[None])])
        variables = [
            {
                "slot": self.shared.index(node),
                "change_row": rates.row(own.change),
                "value": own.initial,
                "scale": abs(own.initial),
            }
            for node, own in self._readings.variables.items()
        ]
        lags = [
            {
                "slot": self.shared.index(node),
                "replayed_slot": self.shared.index(leaf("replayed", node)),
                "source_row": rates.row(own.source),
                "is_stepwise": self._needs.is_stepwise(own.source),
                "delay": own.delay,
            }
            for node, own in self._readings.lags.items()
        ]
        self.variables = table(records.VARIABLE, variables)
        self.lags = table(records.LAG, lags)
        self._traits += [{}] * self.width

        lives = self._needs.lives.values()
        immigration = [
            Fate(own.place, Trigger.RATE, own.amount, True, (_just_one(own),))
            for life in lives
            for own in life.immigrants
        ]
        founders = tuple(own._replace(is_entry=False) for life in lives for own in life.founders)
        founding = Fate("initial", Trigger.ENDING, ONE, True, founders)
        entry = {"holding": Holding.COUNT, "count": 1, "roughness_row": NONE}
        return entry | self._with_fates(None, rates, immigration, [founding])

    def _trait(self, life: Life, trait: Trait, rates: _Rows) -> Entry:
        known = self._readings.known
        low, high = trait_range(life, life.traits.index(trait), known)
        entry = {
            "low": low,
            "high": high,
            "speed_row": rates.row(trait.growth),
            "diffusion_row": NONE if trait.diffusion is ZERO else rates.row(trait.diffusion),
            "stride": landmarks.stride(self._needs.rates, trait.leaf, low, high, known),
            "scale": high if trait.is_clock and high < math.inf else 0.0,
        }
        for field, end in (("low_exit_row", trait.low), ("high_exit_row", trait.high)):
            if trait.is_clock:
                entry[field] = NONE
            else:
                growth = substitute(trait.growth, {trait.leaf: end})
                entry[field] = rates.row(growth if math.isfinite(end.value) else ZERO)
        return entry

    def _with_fates(
        self, name: str | None, rates: _Rows, at_rates: Sequence[Fate], endings: Sequence[Fate]
    ) -> Entry:
        variables = self._readings.variables.values()
        results = _Rows(own.jump if own.only_in in (None, name) else ZERO for own in variables)
        first = len(self._fates)
        for fate in (*at_rates, *endings):
            drawn = list(_with_shared_litters(fate.outcomes))
            entry = {
                "rate_row": rates.row(fate.rate) if fate.trigger is Trigger.RATE else NONE,
                "parent_goes_on": fate.parent_goes_on,
                "first_outcome": len(self._outcomes),
                "end_outcome": len(self._outcomes) + len(drawn),
            }
            self._fates.append(entry)
            self._outcomes += [self._outcome(outcome, results) | own for outcome, own in drawn]
        for position, effect in enumerate(self._needs.effects):
            owner = effect.stages[0] if effect.word is Word.REMOVE else None
            if owner == name:
                self._effects[position] = self._effect(effect, results)
        self.most_rates = max(self.most_rates, len(rates))
        return {
            "first_fate": first,
            "end_fate": first + len(at_rates),
            "ending": first + len(at_rates) if endings else NONE,
            "rates_code": self._compile(rates, name),
            "outcomes_code": self._compile(results, name),
            "count_slot": self.shared.index(leaf("count", name)),
            "entered_slot": self.shared.index(leaf("entered", name)),
            "died_slot": self.shared.index(leaf("died", name)),
        }

    def _effect(self, effect: Effect, results: _Rows) -> Entry:
        if effect.release:
            target = len(self._outcomes)
            self._outcomes.append(self._outcome(effect.release, results))
        elif effect.word is Word.SET:
            target = list(self._readings.variables).index(leaf("variable", effect.variable))
        else:
            target = self._index[effect.stages[0]]
        first_pooled = len(self._pools)
        self._pools += [self._index[stage] for stage in effect.stages]
        least, most = effect.bounds
        return {
            "word": effect.word,
            "action": effect.action,
            "when_row": results.row(effect.when),
            "value_row": results.row(effect.value),
            "target": target,
            "first_pooled": first_pooled,
            "end_pooled": len(self._pools),
            "joins_last": effect.joins_last,
            "least": least,
            "most": most,
        }

    def _outcome(self, outcome: Outcome, results: _Rows) -> Entry:
        target = self._needs.lives[outcome.target]
        values = [outcome.arrival[position] for position in self._needs.positions(target.name)]
        values += [ZERO] * (self.width - len(values))
        is_timed = bool(target.traits) and target.traits[0].is_clock
        values.append(target.drawn_duration or (target.traits[0].high if is_timed else ENDLESS))
        chosen = [self._chosen(*pair) for pair in zip(values, self._uniforms, strict=True)]
        self._laws += [_law(value, results) for value in chosen]
        self.outcome_places.append(outcome.place)
        return {
            "target": self._index[outcome.target],
            "draw": LITTERS[outcome.litter] if outcome.is_birth else Draw.MOVE,
            "is_entry": outcome.is_entry,
            "chooses": chosen != values,
            "amount_row": results.row(outcome.amount),
            "dispersion_row": results.row(outcome.dispersion),
            "progress_row": NONE if outcome.progress is ZERO else results.row(outcome.progress),
        }

    def _chosen(self, value: Expr, uniform: Expr) -> Expr:
        """A choice() as an expression in a uniform number. Anything else stays as it is."""
        if distributions.family_of(value) == "either":
            branches = (self._chosen(branch, uniform) for branch in value.args[1:])
            return distributions.either(value.args[0], *branches)
        *others, last = options_of(self._model, value)
        found, beyond = last.value, last.share
        for option in reversed(others):
            found = call("if", call("lt", uniform, beyond), found, option.value)
            beyond += option.share
        return found

    def _sum(self, node: Expr, own: Sum) -> Entry:
        entry = {"stage": self._index[own.stage], "only_reported": node not in self._needs.felt}
        if own.asker is None:
            assert own.weight is not None
            code = self._compile([own.weight], own.stage)
            return entry | {"summing": Summing.TOTAL, "code": code, "slot": self.shared.index(node)}
        asking = self._needs.followed[own.asker]
        if own.weight is None:
            entry |= self._density(own.stage, [trait.name for trait in asking])
        else:
            pairs = zip(asking, self._asker, strict=False)
            selves = {leaf("own", trait.leaf.value): slot for trait, slot in pairs}
            entry["summing"] = Summing.FOR_EACH_ASKER
            entry["code"] = self._compile([substitute(own.weight, selves)], own.stage)
        return entry | {
            "asker": self._index[own.asker],
            "slot": self.columns(own.asker).index(node),
        }

    def _density(self, stage: str, asking: list[str]) -> Entry:
        life, entry = self._needs.lives[stage], dict[str, Any](summing=Summing.DENSITY)
        refuse_mesh([life], f"density({stage})", "Use total() with self.")
        for position, trait in enumerate(life.traits):
            record = self.traits[self._index[stage], position]
            extent = record["high"] - record["low"]
            if life.drawn_duration and position == 0:
                law = durations.duration_law(life, self._readings.known)
                extent = durations.longest(law, _RARE_DURATION)
            if not 0 < extent < math.inf or trait.name not in asking:
                cause = f"among individuals, density({stage}) needs a finite range of {trait.name}"
                remedy = "Give it one, and the same trait to the stage that uses the density."
                raise InputError(f"stages.{stage}", cause, remedy)
            record["cells"] = DENSITY_CELLS[len(life.traits)]
            record["cell_width"] = extent / record["cells"]
            entry[("first_trait", "second_trait")[position]] = asking.index(trait.name)
            message = (
                f"Among individuals, density({stage}) is estimated from the others within about "
                f"{record['cell_width']:.3g} in {trait.name}."
            )
            self._readings.notices.append(Notice("density_window", message))
        return entry


def _with_shared_litters(outcomes: Iterable[Outcome]) -> Iterator[tuple[Outcome, Entry]]:
    """Each with the fields in which its record differs. A shared litter comes before its parts."""
    for place, run in itertools.groupby(outcomes, key=lambda outcome: outcome.part_of):
        parts = list(run)
        if not place:
            yield from ((outcome, {}) for outcome in parts)
            continue
        yield parts[0]._replace(amount=parts[0].whole), {"target": NONE}
        yield from ((part._replace(amount=part.share), {"draw": Draw.PART}) for part in parts)


def _just_one(immigrants: Outcome) -> Outcome:
    return immigrants._replace(amount=ONE, litter=Litter.EXACT)


def _margin(limits: Iterable[Limit]) -> Expr:
    """Negative if any limit is broken, and not a number if any value is not finite."""
    margins = [limit.margin + call("mul", limit.value, 0) for limit in limits]
    return functools.reduce(functools.partial(call, "min"), margins, ONE)


def _law(value: Expr, results: _Rows) -> Entry:
    return dict(zip(records.LAW.names or (), map(results.row, _law_parts(value)), strict=True))


def _law_parts(value: Expr) -> list[Expr]:
    """In the order of the fields of `LAW`."""
    if distributions.family_of(value) == "either":
        condition, *branches = value.args
        pairs = zip(*map(_law_parts, branches), strict=True)
        return [a if a is b else call("if", condition, a, b) for a, b in pairs]
    family, arguments = Family.POINT, [value]
    changes = {"offset": ZERO, "factor": ONE, "least": -ENDLESS, "most": ENDLESS}
    if value.op == "draw":
        family = Family[value.value[0].upper()]
        arguments = list(distributions.arguments(distributions.plain(value)).values())
        for condition, _ in distributions.requirements(value):
            arguments[0] = call("if", condition, arguments[0], call("div", 0, 0))
        changes = {key: distributions.changes(value).get(key, own) for key, own in changes.items()}
    return [number(family), *[*arguments, ZERO, ZERO][:3], *changes.values()]
