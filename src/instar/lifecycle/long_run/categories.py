"""The average year of a model whose inputs are categories, such as fire or no fire.

An input that is given by choice() or by a Markov chain may never take its mean. So where inputs are
held still, each rate is worked out in every category, and averaged with the categories' long-run
chances. A fate whose rate and outcomes both depend on them is split into one for each category, so
that a kernel becomes the mixture of its versions.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from instar.environment import inputs
from instar.environment.climate import Climate
from instar.environment.inputs import is_category
from instar.errors import InputError, listing
from instar.expressions.trees import (
    ONE,
    ZERO,
    Expr,
    add_up,
    call,
    find,
    fold,
    leaf,
    number,
    times,
    walk,
)
from instar.lifecycle.arrivals import options_of
from instar.lifecycle.fates import Action, Fate, Life, LifeCycle, Outcome
from instar.lifecycle.interpret import all_roots, life_cycle, reinterpreted
from instar.model.environment import Chain, Drawn
from instar.model.model import Model, scope_of, with_values_of

MOST_COMBINATIONS = 4096


class _Case(NamedTuple):
    """A value for each of some inputs, now or earlier, and the chance of meeting them together."""

    values: dict[Expr, Expr]
    chance: Expr

    def of(self, root: Expr) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "lag" or node in self.values:
                return self.values.get(node, node)
            return Expr(node.op, args, node.value)

        return fold([root], visit, opaque=("lag",))[root]


def in_average_year(model: Model) -> Model:
    """The model with its rates averaged over any categories. Other inputs are left as they are."""
    averaged = scope_of(model).remember(_averaged, model)
    return model if averaged is None else with_values_of(averaged, model)


def _averaged(model: Model) -> Model | None:
    if not any(is_category(model, node.value) for node in find(all_roots(model), "input")):
        return None
    average, cycle = _Averaging(model), life_cycle(model)
    return reinterpreted(
        model,
        LifeCycle(
            {name: average.life(life) for name, life in cycle.lives.items()},
            {name: average.mean(rule) for name, rule in cycle.variables.items()},
            {name: average.mean(value) for name, value in cycle.defines.items()},
            tuple(part for action in cycle.actions for part in average.action(action)),
        ),
    )


class _Averaging:
    def __init__(self, model: Model) -> None:
        self._model = model

    def mean(self, root: Expr) -> Expr:
        if not self._categories([root]):
            return self._within_lags(root)
        cases = self._cases([root])
        return self._within_lags(add_up(times(case.chance, case.of(root)) for case in cases))

    def _within_lags(self, root: Expr) -> Expr:
        """What a lag remembers is its mean."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "lag":
                return call("lag", self.mean(node.args[0]), node.args[1])
            return Expr(node.op, args, node.value)

        return fold([root], visit, opaque=("lag",))[root]

    def life(self, life: Life) -> Life:
        fates = [split for fate in life.fates for split in self._fates(fate)]
        immigrants = [split for own in life.immigrants for split in self._outcomes(own)]
        return replace(life, fates=tuple(fates), immigrants=tuple(immigrants)).rewritten(self.mean)

    def action(self, action: Action) -> Iterator[Action]:
        """One that happens in some categories has its mean effect every time."""
        if not self._categories([action.when]):
            yield action.rewritten(self.mean)
            return

        def on_average(value: Expr, otherwise: Expr = ZERO) -> Expr:
            return call("if", action.when, value, otherwise)

        yield action._replace(
            when=ONE,
            remove={stage: on_average(share) for stage, share in action.remove.items()},
            take=tuple(pool._replace(number=on_average(pool.number)) for pool in action.take),
            add=tuple(own._replace(amount=on_average(own.amount)) for own in action.add),
            limit=(),
            set={n: on_average(value, leaf("variable", n)) for n, value in action.set.items()},
        ).rewritten(self.mean)
        for pool in action.limit:
            # Whoever is over a ceiling is taken, in the categories in which it applies.
            present = add_up(leaf("count", stage) for stage in pool.stages)
            excess = pool._replace(number=on_average(call("max", present - pool.number, 0)))
            only = action._replace(when=ONE, remove={}, take=(excess,), add=(), limit=(), set={})
            yield only.rewritten(self.mean)

    def _fates(self, fate: Fate) -> Iterator[Fate]:
        inner = [part for own in fate.outcomes for part in (own.amount, *own.arrival)]
        if not (self._categories([fate.rate]) and self._categories(inner)):
            outcomes = [split for own in fate.outcomes for split in self._outcomes(own)]
            yield fate._replace(outcomes=tuple(outcomes))
            return
        for k, case in enumerate(self._cases([fate.rate, *inner]), 1):
            own = fate.rewritten(case.of)
            place = f"{fate.place} in category {k}"
            yield own._replace(place=place, rate=times(case.chance, own.rate))

    def _outcomes(self, outcome: Outcome) -> Iterator[Outcome]:
        if not self._categories(outcome.arrival):
            yield outcome
            return
        for case in self._cases([outcome.amount, *outcome.arrival]):
            own = outcome.rewritten(case.of)
            yield own._replace(amount=times(case.chance, own.amount))

    def _categories(self, roots: Iterable[Expr]) -> list[Expr]:
        """The inputs that are categories, and their lags."""
        return [
            node
            for node in walk(roots, opaque=("lag",))
            if (name := _input_of(node)) and is_category(self._model, name)
        ]

    def _cases(self, roots: Sequence[Expr]) -> list[_Case]:
        model, nodes = self._model, self._categories(roots)
        names = [_input_of(node) for node in nodes]
        options = [self._options(name) for name in names]
        if math.prod(map(len, options)) > MOST_COMBINATIONS:
            cause = f"one rate reads over {MOST_COMBINATIONS:,} combinations of {listing(names)}"
            raise InputError("inputs", cause, "Use a continuous distribution, or viability.")
        joint = _JointChances(model, nodes) if _are_linked(model, names) else None
        found = []
        for picks in itertools.product(*(range(len(own)) for own in options)):
            picked = [own[k] for own, k in zip(options, picks, strict=True)]
            chance = math.prod((share for _, share in picked), start=ONE)
            values = {node: value for node, (value, _) in zip(nodes, picked, strict=True)}
            found.append(_Case(values, joint.chance(picks) if joint else chance))
        return found

    def _options(self, name: str) -> Sequence[tuple[Expr, Expr]]:
        source = self._model.inputs[name]
        if isinstance(source, Drawn):
            return options_of(self._model, scope_of(self._model).bind(source.distribution))
        assert isinstance(source, Chain)
        shares = inputs.stationary(source, name)
        return [(number(v), number(p)) for v, p in zip(source.values, shares, strict=True)]


def _input_of(node: Expr) -> str:
    """The input that the node is, now or earlier; or nothing."""
    node = node.args[0] if node.op == "lag" else node
    return node.value if node.op == "input" else ""


def _are_linked(model: Model, names: list[str]) -> bool:
    """Whether one of these says anything about another."""
    for position, name in enumerate(names):
        source, others = model.inputs[name], names[:position] + names[position + 1 :]
        if isinstance(source, Drawn):
            if source.correlation.keys() & others or (name in others and source.autocorrelation):
                return True
        elif name in others:
            return True
    return False


class _JointChances:
    """For inputs that are linked. Each chance is a function of the parameters that it rests on."""

    def __init__(self, model: Model, nodes: list[Expr]) -> None:
        self._model = model
        self._names = [_input_of(node) for node in nodes]
        self._delays = [node.args[1] if node.op == "lag" else number(0) for node in nodes]
        bind, written = scope_of(model).bind, []
        for source in (model.inputs[name] for name in self._names):
            if isinstance(source, Drawn):
                written += [source.distribution, *source.correlation.values()]
                written += filter(None, [source.autocorrelation])
        self._parameters = find(map(bind, written), "parameter", "array")

    def chance(self, picks: Sequence[int]) -> Expr:
        def joint_chance(*arguments: Any) -> float:
            delays, values = arguments[: len(picks)], arguments[len(picks) :]
            names = [node.value for node in self._parameters]
            model = self._model.with_parameters(dict(zip(names, values, strict=True)))
            steps = np.array(delays)
            if model.time == "continuous":
                steps /= [inputs.spacing(model, name) for name in self._names]
            return Climate(model).joint_chance(self._names, np.rint(steps).astype(int), picks)

        return Expr("python", [*self._delays, *self._parameters], joint_chance)
