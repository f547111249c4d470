"""What "when rare" means, for every question: the limit as a population's numbers fall to 0.

In that limit the population has no effect on variables or on other stages, and its own rates feel
at most its proportions. The result is a model like any other, which the engines can analyse or run
at any abundance.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from instar.errors import Notice, Undefined, listing
from instar.evaluation.evaluate import Program, parameter_values
from instar.evaluation.operations import Value
from instar.expressions.trees import ONE, ZERO, Expr, find, fold, times, walk
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle.fates import Fate, Kind, Life, LifeCycle, Litter, Outcome, Trigger
from instar.lifecycle.interpret import life_cycle, origin_of, reinterpreted
from instar.lifecycle.long_run import steady
from instar.lifecycle.long_run.actions.effect import check_effects
from instar.lifecycle.long_run.actions.folding import after_actions
from instar.lifecycle.long_run.actions.period import ended_notices, ends
from instar.lifecycle.long_run.actions.rare import (
    RareActions,
    action_roots,
    amounts,
    conditions_and_shares,
    has_effect,
)
from instar.lifecycle.long_run.categories import in_average_year
from instar.lifecycle.long_run.limit import Limits
from instar.lifecycle.long_run.series import INFINITY, is_reading
from instar.model import rules
from instar.model.model import Model, scope_of, with_values_of

NO_LIMIT = "a rate has no finite limit as density vanishes; use simulate"
PROPORTIONS = "at vanishing density the rates depend on the proportions of the stages"


class Rarity(NamedTuple):
    model: Model
    is_linear: bool
    """Whether the rare population's growth is free of its own proportions."""
    guards: tuple[Expr, ...] = ()
    """The small constants that were taken for 0."""
    left_out: tuple[str, ...] = ()
    """The places of the actions' effects that are not proportional to abundance."""
    idle: tuple[str, ...] = ()
    """Those of the actions whose condition fails."""


def rarity(model: Model, invaders: Collection[str] | None = None) -> Rarity:
    """With these stages and variables rare; by default, all the stages. Those keep any immigration
    in the model, for the caller to leave out. With invaders, it has no actions."""
    kept = scope_of(model).remember(_kept, model)
    key = None if invaders is None else frozenset(invaders)
    if key is None and not scope_of(model).remember(_reads_population, model):
        return Rarity(model, is_linear=True)
    decisions, found = kept.get(key, ({}, None))
    if found is None or not _still_hold(decisions, model):
        rare = set(model.stages if key is None else key)
        limits, cycle = Limits(model, rare), life_cycle(model)
        acting = RareActions(cycle.actions if key is None else (), limits)
        if key is None:
            cycle = _all_rare(cycle._replace(actions=acting.actions), limits)
        else:
            cycle = _Invading(model, rare, limits).cycle
        is_linear = _is_linear(cycle, rare, with_immigration=key is not None)
        found = Rarity(reinterpreted(model, cycle), is_linear, tuple(limits.guards))
        found = found._replace(left_out=tuple(acting.left_out), idle=tuple(acting.idle))
        kept[key] = limits.decisions, found
    return found._replace(model=with_values_of(found.model, model))


def rare_in_average_year(model: Model) -> Rarity:
    """For a rare population's long run in an environment that is held still. Variables stay at
    their initial values, so whatever their rules read has no effect."""
    found = rarity(model)
    is_linear = found.is_linear or not find(_rates_of(found.model), *POPULATION)
    rare = in_average_year(found.model)
    if life_cycle(rare).actions:
        check_effects(rare)
        rare = after_actions(rare, holds_weather=True)
    return found._replace(model=rare, is_linear=is_linear)


def _rates_of(model: Model) -> list[Expr]:
    return [rate for life in life_cycle(model).lives.values() for rate in individual_rates(life)]


def _kept(_: Model) -> dict[frozenset[str] | None, tuple[dict[Expr, float], Rarity]]:
    """A place for the latest limits, which copies of a model share."""
    return {}


def _still_hold(decisions: dict[Expr, float], model: Model) -> bool:
    values = Program(decisions, parameter_values(model))({})
    return all(map(np.array_equal, values, decisions.values()))


def _reads_population(model: Model) -> bool:
    cycle = life_cycle(model)
    return bool(cycle.actions or find(deciding_rates(cycle), *POPULATION))


def individual_rates(life: Life) -> list[Expr]:
    """All that decides what becomes of an individual."""
    outcomes = [outcome for fate in life.fates for outcome in fate.outcomes]
    densities = [value for own in outcomes for value in own.arrival if value.op == "draw"]
    return [
        *life.rates(),
        *(fate.rate for fate in life.fates),
        *(outcome.dispersion for outcome in outcomes),
        *densities,
    ]


def deciding_rates(cycle: LifeCycle) -> list[Expr]:
    """The rates of individuals and of actions, and the rules of the variables behind them."""
    roots = [rate for life in cycle.lives.values() for rate in individual_rates(life)]
    roots += action_roots(cycle.actions)
    return [*roots, *(cycle.variables[name] for name in _variables_behind(cycle, roots))]


def _variables_behind(cycle: LifeCycle, roots: Sequence[Expr]) -> list[str]:
    found = [node.value for node in find(roots, "variable")]
    for name in found:  # which grows as we go
        read = [node.value for node in find([cycle.variables[name]], "variable")]
        found += [other for other in read if other not in found]
    return found


def _all_rare(cycle: LifeCycle, limits: Limits) -> LifeCycle:
    """Variables that no individual feels stand still, and nothing is reported."""
    lives = {name: life.rewritten(limits.value) for name, life in cycle.lives.items()}
    rules = {name: limits.value(rule) for name, rule in cycle.variables.items()}
    roots = [rate for life in lives.values() for rate in individual_rates(life)]
    roots += action_roots(cycle.actions)
    felt = _variables_behind(cycle._replace(variables=rules), roots)
    rules = {name: rule if name in felt else ZERO for name, rule in rules.items()}
    actions = [
        action._replace(set={name: own for name, own in action.set.items() if name in felt})
        for action in cycle.actions
    ]
    defines = dict.fromkeys(cycle.defines, ZERO)
    return LifeCycle(lives, rules, defines, tuple(filter(has_effect, actions)))


class _Invading:
    """Residents live as they would alone. What they send to the invader, as hosts do to a disease,
    is proportional to it, and is no loss to them. What it sends to them is nothing."""

    def __init__(self, model: Model, rare: Collection[str], limits: Limits) -> None:
        self._rare = rare
        self._limits = limits
        self._model = model
        cycle = life_cycle(model)
        self.cycle = LifeCycle(
            {name: self._life(life) for name, life in cycle.lives.items()},
            {
                name: limits.flow(rule) if name in rare else limits.value(rule)
                for name, rule in cycle.variables.items()
            },
            dict.fromkeys(cycle.defines, ZERO),
        )

    def _life(self, life: Life) -> Life:
        is_rare = life.name in self._rare
        among_own = [
            fate._replace(
                outcomes=tuple(o for o in fate.outcomes if (o.target in self._rare) == is_rare)
            )
            for fate in life.fates
        ]
        found = replace(life, fates=tuple(among_own)).rewritten(self._limits.value)
        if is_rare:
            return replace(found, immigrants=tuple(self._sent(ONE, life.immigrants)))
        return sending(self._model, found, [self._sent(f.rate, f.outcomes) for f in life.fates])

    def _sent(self, rate: Expr, outcomes: Sequence[Outcome]) -> Iterator[Outcome]:
        for outcome in outcomes:
            if outcome.target in self._rare:
                amount = self._limits.flow(times(rate, outcome.amount))
                own = outcome._replace(amount=ONE).rewritten(self._limits.value)
                yield own._replace(amount=amount)


def sending(model: Model, life: Life, sent: Sequence[Iterable[Outcome]]) -> Life:
    """With further outcomes for each of its first fates, as births that cost it nothing. Their
    amounts take in the fate's rate."""
    trigger = Trigger.EACH_STEP if model.time == "discrete" else Trigger.RATE
    fates = list(life.fates)
    for position, (fate, outcomes) in enumerate(zip(life.fates, sent, strict=False)):
        births = tuple(o._replace(kind=Kind.BIRTH, litter=Litter.POISSON) for o in outcomes)
        if fate.trigger is Trigger.ENDING:
            fates[position] = fate._replace(outcomes=fate.outcomes + births)
        elif births:
            fates.append(Fate(fate.place, trigger, ONE, True, births))
    return replace(life, fates=tuple(fates))


def _is_linear(cycle: LifeCycle, rare: Collection[str], with_immigration: bool) -> bool:
    per_capita, flows = [], []
    for name, life in cycle.lives.items():
        if name in rare:
            per_capita += individual_rates(life)
        else:
            flows += [route.rate for route in life.routes]
        if with_immigration:
            flows += [route.rate for route in life.immigration]
    for name, rule in cycle.variables.items():
        (flows if name in rare else per_capita).append(rule)
    degrees = _degrees([*per_capita, *flows], rare)
    return all(degrees[rate] == 0 for rate in per_capita) and all(degrees[f] <= 1 for f in flows)


def _degrees(roots: Sequence[Expr], rare: Collection[str]) -> dict[Expr, int]:
    """0 for what is free of the rare population, 1 for what is linear in it, and more otherwise."""

    def visit(node: Expr, args: list[int]) -> int:
        if is_reading(node, rare):
            return 1 + sum(args)
        if node.op in ("add", "sub", "neg", "lag", "total"):
            return max(args)
        if node.op in ("mul", "times"):
            return sum(args)
        if node.op == "div":
            return args[0] + 2 * args[1]
        if node.op == "if":
            return max(2 * args[0], *args[1:])
        return 2 * any(args)

    return fold(roots, visit)


def require_limit(rates: Sequence[Expr], values: Sequence[Value]) -> None:
    """A rate that is infinite for a rare population need not be a fault of the model."""
    for rate, value in zip(rates, values, strict=True):
        if not np.isfinite(value).all() and {INFINITY, -INFINITY} & set(walk([rate])):
            raise Undefined(NO_LIMIT)


def is_linear(model: Model) -> bool:
    """Whether individuals live without regard to each other, or to any variable."""
    scope = scope_of(model)
    roots = [scope.bind(use.expression, use.stage) for use in rules.uses_in_stages(scope)]
    actions = life_cycle(model).actions
    if any(action.take or action.limit for action in actions):
        return False
    return not find([*roots, *action_roots(actions)], *POPULATION, "variable")


def action_notices(model: Model) -> list[Notice]:
    """What the growth of a rare population leaves out of the actions."""
    model = origin_of(model)
    if not model.actions:
        return []
    found, notices = rarity(model), ended_notices(model)
    if found.left_out:
        message = (
            "Quotas, releases and ceilings are left out of growth when rare, apart from any part "
            f"that is proportional to abundance ({listing(found.left_out)})."
        )
        notices.append(Notice("actions_left_out", message))
    if found.idle:
        message = f"At vanishing density the condition of {listing(found.idle)} is not met."
        notices.append(Notice("actions_left_out", message))
    return notices


def _crowding_in_actions(model: Model) -> list[Expr]:
    """What the lasting actions read, less what is only proportional to abundance."""
    actions = [action for action in life_cycle(model).actions if not ends(model, action)]
    numbers = amounts(actions)
    degrees = _degrees(numbers, model.stages)
    curved = [own for own in numbers if degrees[own] > 1]
    outside = find(numbers, "time", "input", "variable")
    return [*conditions_and_shares(actions), *curved, *outside]


def guard_notices(model: Model, invaders: Collection[str] | None = None) -> list[Notice]:
    guards = rarity(model, invaders).guards
    names = [own.value if own.op == "parameter" else f"{own.value:g}" for own in guards]
    message = (
        f"In growth when rare, a small constant is taken for a guard against 0 / 0, and for 0 "
        f"({listing(names)}). If it is a real scale, write the rate in terms of n / that scale."
    )
    return [Notice("guard", message)] if names else []


def assumptions(model: Model, at: float | None) -> list[Notice]:
    """What was left out or held fixed to give a rare population's rates a long run."""
    model = origin_of(model)
    roots = [*_rates_of(model), *_crowding_in_actions(model)]
    notices = action_notices(model)
    if find(roots, *POPULATION):
        message = "The model is density dependent: these results hold at vanishing density."
        notices += [Notice("low_density", message), *guard_notices(model)]
    if names := [node.value for node in find(roots, "variable")]:
        message = f"Variables are held at their initial values ({listing(names)})."
        notices.append(Notice("variables_fixed", message))
    notices += steady.assumptions(model, roots, at)
    if any(life.immigrants for life in life_cycle(model).lives.values()):
        notices.append(Notice("no_immigration", "Immigration is left out."))
    return notices
