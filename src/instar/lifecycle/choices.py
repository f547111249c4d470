"""A stage whose duration is one of a few values, as a stage of fixed duration for each.

Say that the durations d[k] have the weights w[k]. Whoever enters at age a joins branch k with the
chance

    share[k](a) = w[k] / (the sum of w[j] over all d[j] >= a),    or 0 if d[k] < a.

The stage's counts, totals, entries and deaths are sums over its branches. All branches have the
same rates, so at any age branch k holds share[k] of the stage, which gives the stage's density.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from instar.arrays import Floats, accumulate
from instar.environment import laws
from instar.errors import InputError
from instar.evaluation.evaluate import Known, evaluate
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, fold, leaf
from instar.lifecycle.durations import duration_law
from instar.lifecycle.fates import Action, Life, LifeCycle, Lives, Outcome, Pool

AgeShare = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Branch(Life):
    """Those of a stage who drew one of its durations."""

    stage: str = ""
    weight: Expr = ONE
    share: Expr = ONE
    """Of those who enter the stage, in terms of the branch's age."""


def stage_of(life: Life) -> str:
    """The stage as the model names it."""
    return life.stage if isinstance(life, Branch) else life.name


def age_share(life: Life, arrival: Sequence[Expr], known: Known) -> AgeShare | None:
    """Entrants at a drawn age are shared by the weights alone, and the engine must multiply them by
    this function of their age. None for all other entrants, whose amounts are already right."""
    if not isinstance(life, Branch) or arrival[0].op != "draw":
        return None
    factor = life.share / life.weight
    age = life.traits[0].leaf
    return lambda ages: evaluate(factor, {**known, age: ages}) + np.zeros(len(ages))


def listed_durations(lives: Lives, known: Known) -> tuple[dict[str, int], dict[Expr, Floats]]:
    """For each stage with a choice() or a spread of zero, how many durations it has; and the values
    that its branches read. Only the counts go into `split`, so parameters stay data."""
    counts = {}
    values = {}
    for name, life in lives.items():
        law = life.drawn_duration and duration_law(life, known)
        if not isinstance(law, laws.Points):
            continue
        distinct, places = np.unique(np.array(law.values, dtype=float), return_inverse=True)
        weights = accumulate(places, np.array(law.weights, dtype=float), len(distinct))
        possible = np.flatnonzero(weights > 0)
        counts[name] = len(possible)
        for option, place in enumerate(possible):
            values[_duration(name, option)] = distinct[place]
            values[_weight(name, option)] = weights[place]
    return counts, values


def _duration(stage: str, option: int) -> Expr:
    return leaf("parameter", (stage, "duration", option))


def _weight(stage: str, option: int) -> Expr:
    return leaf("parameter", (stage, "weight", option))


def split(cycle: LifeCycle, counts: Mapping[str, int]) -> LifeCycle:
    """With each of these stages replaced by its branches, from the shortest to the longest."""
    if not counts:
        return cycle
    splitter = _Splitter(cycle.lives, counts)
    lives = [life for stage in cycle.lives for life in splitter.lives_of(stage)]
    return LifeCycle(
        {life.name: life for life in lives},
        {name: splitter.rewritten(change) for name, change in cycle.variables.items()},
        {name: splitter.rewritten(value) for name, value in cycle.defines.items()},
        tuple(map(splitter.action, cycle.actions)),
    )


class _Splitter:
    def __init__(self, lives: Lives, counts: Mapping[str, int]) -> None:
        self._lives = lives
        self._counts = counts

    def _options(self, stage: str) -> range:
        return range(self._counts.get(stage, 1))

    def _name(self, stage: str, option: int) -> str:
        return f"{stage}[{option}]" if self._counts.get(stage, 1) > 1 else stage

    def _is_longest(self, stage: str, option: int) -> bool:
        return option == self._counts[stage] - 1

    def _age(self, stage: str, option: int) -> Expr:
        return self.rewritten(self._lives[stage].traits[0].leaf, option)

    def _share_within(self, stage: str, option: int, age: Expr) -> Expr:
        """The branch's share at an age that it reaches."""
        reaching = [
            _weight(stage, other) * (ONE if other >= option else _reaches(stage, other, age))
            for other in self._options(stage)
        ]
        return _weight(stage, option) / add_up(reaching)

    def _share(self, stage: str, option: int, age: Expr) -> Expr:
        """Entrants older than every duration join the longest."""
        share = self._share_within(stage, option, age)
        return share if self._is_longest(stage, option) else share * _reaches(stage, option, age)

    def rewritten(self, root: Expr, option: int = 0, asker: int = 0) -> Expr:
        """An expression for an individual in this branch of its stage. Inside a total, `asker` is
        the branch of `self`."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            match node.op:
                case "trait" | "own":
                    stage, trait = node.value
                    name = self._name(stage, option if node.op == "trait" else asker)
                    return leaf(node.op, (name, trait))
                case "count" | "entries" | "deaths":
                    return add_up(leaf(node.op, name) for name in self._names(node.value))
                case "total":
                    return add_up(
                        Expr("total", [self.rewritten(node.args[0], other, option)], name)
                        for other, name in enumerate(self._names(node.value))
                    )
                case "density":
                    return self._density(*node.value, option=option)
            return Expr(node.op, args, node.value)

        return fold([root], visit, opaque=("total",))[root]

    def _names(self, stage: str) -> list[str]:
        return [self._name(stage, option) for option in self._options(stage)]

    def _density(self, stage: str, asker: str, *, option: int) -> Expr:
        own = self._name(asker, option)
        if stage != asker or len(self._options(stage)) == 1:
            return add_up(leaf("density", (name, own)) for name in self._names(stage))
        if any(founders.progress is not ZERO for founders in self._lives[stage].founders):
            cause = f"density({stage}) cannot follow founders part-way through a choice() duration"
            raise InputError(f"stages.{stage}.initial.progress", cause, "Give age.")
        share = self._share_within(stage, option, self._age(stage, option))
        return leaf("density", (own, own)) / share

    def lives_of(self, stage: str) -> Iterator[Life]:
        for option in self._options(stage):
            change = functools.partial(self.rewritten, option=option)
            life = self._lives[stage].rewritten(change)
            fates = [fate._replace(outcomes=self._routed(fate.outcomes)) for fate in life.fates]
            traits = [trait._replace(leaf=change(trait.leaf)) for trait in life.traits]
            life = replace(life, fates=tuple(fates), traits=tuple(traits))
            yield self._branch(life, option) if stage in self._counts else life

    def action(self, action: Action) -> Action:
        """A quota or a ceiling pools a stage's branches. A release is shared as founders are."""

        def pooled(pool: Pool) -> Pool:
            return pool._replace(
                stages=tuple(name for stage in pool.stages for name in self._names(stage))
            )

        shares = {
            name: self.rewritten(share, option)
            for stage, share in action.remove.items()
            for option, name in enumerate(self._names(stage))
        }
        action = action._replace(remove={}).rewritten(self.rewritten)
        releases = [
            self._founding(release, option) if release.target in self._counts else release
            for release in action.add
            for option in self._options(release.target)
        ]
        return action._replace(
            remove=shares,
            take=tuple(map(pooled, action.take)),
            add=tuple(releases),
            limit=tuple(map(pooled, action.limit)),
        )

    def _branch(self, life: Life, option: int) -> Branch:
        stage = life.name
        clock, *state = life.traits
        share = self._share(stage, option, clock.leaf)
        return Branch(
            name=self._name(stage, option),
            traits=(clock._replace(high=_duration(stage, option)), *state),
            fates=life.fates,
            duration=_duration(stage, option),
            eviction=life.eviction,
            immigrants=tuple(self._into(immigrants, option) for immigrants in life.immigrants),
            founders=tuple(self._founding(founders, option) for founders in life.founders),
            densities=tuple(density * share for density in life.densities),
            stage=stage,
            weight=_weight(stage, option),
            share=share,
        )

    def _routed(self, outcomes: Iterable[Outcome]) -> tuple[Outcome, ...]:
        found = []
        for outcome in outcomes:
            if outcome.target in self._counts:
                found += [self._into(outcome, option) for option in self._options(outcome.target)]
            else:
                found.append(outcome)
        return tuple(found)

    def _into(self, outcome: Outcome, option: int) -> Outcome:
        """The part of an outcome that goes to one branch of its target."""
        stage = outcome.target
        age = outcome.arrival[0]
        share = _weight(stage, option) if age.op == "draw" else self._share(stage, option, age)
        return outcome._replace(target=self._name(stage, option), amount=outcome.amount * share)

    def _founding(self, founders: Outcome, option: int) -> Outcome:
        stage = founders.target
        duration = _duration(stage, option)
        age, *state = founders.arrival
        if founders.progress is not ZERO:
            return founders._replace(
                target=self._name(stage, option),
                amount=founders.amount * _weight(stage, option),
                arrival=(founders.progress * duration, *state),
                progress=ZERO,
            )
        shared = self._into(founders, option)
        if age.op == "draw" or self._is_longest(stage, option):
            return shared
        # If they are too old for this branch there are none, but their age must be in its range.
        return shared._replace(arrival=(call("min", age, duration), *state))


def _reaches(stage: str, option: int, age: Expr) -> Expr:
    return call("le", age, _duration(stage, option))
