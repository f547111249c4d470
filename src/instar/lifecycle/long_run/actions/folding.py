"""The actions of a rare population in discrete time, as a part of its step.

With A for the step and H for the actions, a census just after them goes on by H A. That is the
matrix of `after_actions`. A census just before them goes on by A H, which grows at the same rate.
That is `before_actions`, which can take far more, since H and A then read the same weather and the
same traits.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from instar.errors import Undefined
from instar.expressions.trees import ONE, TIME, Expr, call, find, fold, leaf, substitute, times
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.arrivals import options_of
from instar.lifecycle.fates import Action, Fate, Kind, Life, Litter, Outcome, Trigger
from instar.lifecycle.interpret import life_cycle, reinterpreted
from instar.lifecycle.long_run.actions.effect import Birth, Effect, if_done, sum_over
from instar.lifecycle.long_run.actions.period import period_of, repeating, timings, with_actions
from instar.lifecycle.long_run.actions.rare import has_effect
from instar.model.environment import is_random
from instar.model.model import Model, scope_of, with_values_of


def after_actions(rare: Model, holds_weather: bool) -> Model:
    """Removals at every census become deaths on the way there. Any other model is left as it is."""
    if rare.time != "discrete" or not life_cycle(rare).actions:
        return rare
    if not all(math.isclose(own.every, rare.step) for own in timings(rare)):
        return rare
    period_of(repeating(rare))  # which refuses times between censuses
    folded = scope_of(rare).remember(_thinned, rare)
    if folded is None:
        return rare
    effect = Effect(list(rare.stages), life_cycle(rare).actions)
    # Otherwise the step and the actions would have to read an input at different times.
    sources = [rare.inputs[node.value] for node in find(effect.roots, "input")]
    if sources and not (holds_weather and all(map(is_random, sources))):
        return rare
    return with_values_of(folded, rare)


def _thinned(rare: Model) -> Model | None:
    cycle = life_cycle(rare)
    effect = Effect(list(rare.stages), cycle.actions)
    changes = any(node.op != "input" for node in find(effect.roots, *CHANGING))
    if changes or effect.births or not cycle.lives or any(own.set for own in cycle.actions):
        return None

    def thinned(outcome: Outcome) -> Outcome:
        kept = effect.kept[outcome.target]
        if kept is ONE:
            return outcome
        if outcome.is_birth and outcome.litter is Litter.EXACT:
            raise Undefined("what is left of an exact litter is no longer exact")
        kept = _at_state(kept, cycle.lives[outcome.target], outcome.arrival)
        return outcome._replace(amount=times(outcome.amount, kept), share=outcome.share * kept)

    def with_losses(life: Life) -> Life:
        fates = (own._replace(outcomes=tuple(map(thinned, own.outcomes))) for own in life.fates)
        return replace(life, fates=tuple(fates))

    try:
        lives = {name: with_losses(life) for name, life in cycle.lives.items()}
    except Undefined:
        return None
    return reinterpreted(rare, cycle._replace(lives=lives, actions=()))


def _at_state(root: Expr, life: Life, state: tuple[Expr, ...]) -> Expr:
    """Its value for an individual who arrives in this state."""
    values = {trait.leaf: value for trait, value in zip(life.traits, state, strict=True)}
    if life.traits and (clock := life.traits[0]).is_clock:
        values[leaf("trait", (life.name, "progress"))] = state[0] / (clock.high - clock.low + 1)
    read = [values.get(node, node) for node in find([root], "trait")]
    if find(read, "draw") or find([root], "total", "density"):
        raise Undefined(f"those whom an action adds to {life.name} are spread over its traits")
    for trait in life.state:  # whoever is sent beyond its range arrives at the nearest end
        values[trait.leaf] = call("min", call("max", values[trait.leaf], trait.low), trait.high)
    return substitute(root, values)


def _when_due(rare: Model) -> list[Action]:
    """With their times as a part of their conditions."""
    census = call("round", TIME / rare.step)
    found = []
    for action, timing in zip(life_cycle(rare).actions, timings(rare), strict=True):
        first = round(timing.start / rare.step)
        every = round(timing.every / rare.step)
        is_due = call("ge", TIME, (first - 0.5) * rare.step) if first else ONE
        if every > 1:
            is_due *= call("eq", call("mod", census, every), first % every)
        found.append(action._replace(when=times(is_due, action.when)))
    return found


def with_variables_set(rare: Model) -> Model:
    """The step reads each variable as the actions leave it, and they no longer set any."""
    cycle = life_cycle(rare)
    if not any(action.set for action in cycle.actions):
        return rare
    values: dict[Expr, Expr] = {}
    for action in _when_due(rare):
        for name, value in action.set.items():
            variable = leaf("variable", name)
            values[variable] = if_done(action, value, values.get(variable, variable))
    rest = filter(has_effect, (action._replace(set={}) for action in cycle.actions))
    changed = cycle.rewritten(lambda root: substitute(root, values))
    return reinterpreted(rare, changed._replace(actions=tuple(rest)))


def before_actions(rare: Model) -> Model:
    """A model without actions, whose census is the state just before them."""
    if not life_cycle(rare).actions:
        return rare
    if not life_cycle(rare).lives:
        raise Undefined("the model has actions, and its stages were given as a matrix")
    for action in life_cycle(rare).actions:  # each alone, since they need no common period
        period_of(repeating(with_actions(rare, [action])))
    rare = with_variables_set(rare)
    effect = Effect(list(rare.stages), _when_due(rare))
    cycle = life_cycle(rare)._replace(actions=()).rewritten(lambda root: _read_after(root, effect))

    def acted_on(life: Life) -> Life:
        kept = effect.kept[life.name]
        fates = [fate._replace(rate=times(kept, fate.rate)) for fate in life.fates]
        for birth in effect.births:
            if birth.parent == life.name:
                outcomes = tuple(_first_step(rare, cycle.lives, birth))
                fates.append(Fate(birth.outcome.place, Trigger.EACH_STEP, ONE, True, outcomes))
        return replace(life, fates=tuple(fates))

    lives = {name: acted_on(life) for name, life in cycle.lives.items()}
    return reinterpreted(rare, cycle._replace(lives=lives))


def _read_after(root: Expr, effect: Effect) -> Expr:
    """Rates feel the population that the actions have left."""
    added_to = {own.target for _, own in effect.births}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "count":
            return effect.number_after(node.value)
        if node.op == "total" and node.value not in added_to and not find([node], "own"):
            return sum_over(node.value, times(effect.kept[node.value], args[0]))
        if node.op in ("total", "density", "entries", "deaths"):
            raise Undefined(f"the model has actions, and its rates read {node.op}() even when rare")
        return Expr(node.op, args, node.value)

    return fold([root], visit)[root]


def _first_step(rare: Model, lives: Mapping[str, Life], birth: Birth) -> Iterator[Outcome]:
    """What comes, by the next census, of those who are added."""
    added = birth.outcome
    life = lives[added.target]
    if life.eviction == "lose" and life.state:
        raise Undefined(f"those whom an action adds to {life.name} may be evicted")
    ages = options_of(rare, added.arrival[0]) if added.arrival else [(ONE, ONE)]
    for age, share in ages:
        state = (age, *added.arrival[1:])[: len(added.arrival)]
        on_arrival = functools.partial(_at_state, life=life, state=state)
        for fate in life.fates:
            for outcome in fate.outcomes:
                own = outcome._replace(amount=times(fate.rate, outcome.amount)).rewritten(
                    on_arrival
                )
                amount = times(added.amount * share, times(own.applies, own.amount))
                yield own._replace(
                    kind=Kind.BIRTH, litter=Litter.POISSON, amount=amount, part_of=""
                )
