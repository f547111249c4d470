"""A life cycle as fates: what can happen to one individual, when, and who comes out of it.

| words            | trigger                       | parent goes on | outcomes             |
|------------------|-------------------------------|----------------|----------------------|
| `mortality`      | RATE                          | no             | none                 |
| `becomes.Y`      | RATE, or CHANCE in steps      | no             | one move             |
| `events.NAME`    | RATE, or CHANCE in steps      | no             | litters, and moves   |
| `produces.Y`     | RATE, or EACH_STEP in steps   | yes            | one birth, or litter |
| `next`           | ENDING                        | no             | moves                |

A parent that does not go on makes one of the fate's moves, or else dies. In discrete time whoever
meets no CHANCE dies too, and `next` is part of the move that would outlast the stage.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto
from functools import cached_property
from typing import NamedTuple

from instar.expressions.distributions import arrival_parts
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, times

Rewrite = Callable[[Expr], Expr]


def _visited_by(rewritten: Callable[[Rewrite], object]) -> list[Expr]:
    found: list[Expr] = []

    def note(root: Expr) -> Expr:
        found.append(root)
        return root

    rewritten(note)
    return found


class Trigger(Enum):
    RATE = auto()
    """In continuous time, at the fate's `rate` per individual."""
    ENDING = auto()
    """In continuous time, on reaching the end of the stage's duration or of a trait's range."""
    CHANCE = auto()
    """In a step, with the fate's `rate` as its chance. An individual meets at most one of these."""
    EACH_STEP = auto()
    """In every step, to everyone who was counted at its start."""


class Kind(StrEnum):
    """What an outcome is, named for the part of a projection matrix that it fills."""

    MOVE = "survival"
    BIRTH = "reproduction"
    CLONE = "clones"
    UNSPLIT = "unsplit"


class Litter(StrEnum):
    """How a litter's size varies about its mean."""

    POISSON = "poisson"
    BERNOULLI = "bernoulli"
    EXACT = "exact"
    """The mean itself, rounded up or down at random if it is not whole."""
    DISPERSED = "negative binomial"


class Trait(NamedTuple):
    """One axis of a stage. A stage's clock, if it has one, is its first trait."""

    name: str
    leaf: Expr
    low: Expr
    high: Expr
    growth: Expr = ZERO
    diffusion: Expr = ZERO
    is_clock: bool = False


class Outcome(NamedTuple):
    """Individuals who enter a stage when a fate is met, or as immigrants or founders."""

    place: str
    kind: Kind
    target: str
    amount: Expr
    """For a move, its share of the parents. Otherwise the mean number."""
    arrival: tuple[Expr, ...]
    """A value or a distribution for each trait of the target."""
    is_entry: bool = True
    """Whether `entries()` counts them. It counts all but those who move within a stage."""
    litter: Litter = Litter.POISSON
    dispersion: Expr = ONE
    applies: Expr = ONE
    """In discrete time, a condition on the parent's age, outside which the move is not made."""
    misplaced: Expr = ZERO
    """In discrete time, the condition under which the target lacks the age on arrival."""
    progress: Expr = ZERO
    """For founders whose duration is drawn: the share of it that has passed."""
    part_of: str = ""
    """If a litter is shared among levels, as between the sexes: the place where it is written.
    Such a litter is drawn once, with the mean `whole`, and each newborn then falls to one of the
    fate's or the stage's outcomes with this place, by their `share`, or is lost."""
    whole: Expr = ONE
    share: Expr = ONE

    @property
    def is_birth(self) -> bool:
        return self.kind is not Kind.MOVE

    @property
    def is_part(self) -> bool:
        """Whether it is tied to the other parts of a litter. Poisson parts are independent."""
        return bool(self.part_of) and self.litter is not Litter.POISSON

    @property
    def litter_drawn(self) -> Outcome:
        """The litter of which it is a part, or else itself."""
        return self._replace(place=self.part_of, amount=self.whole) if self.is_part else self

    @property
    def litter_variance(self) -> Expr:
        """Not for a part of a litter: see `offspring_variance`."""
        if self.litter is Litter.POISSON:
            return self.amount
        if self.litter is Litter.DISPERSED:
            return self.amount + self.amount * self.amount / self.dispersion
        fraction = call("mod", self.amount, 1)
        return fraction * (ONE - fraction)

    def rewritten(self, change: Rewrite) -> Outcome:
        return self._replace(
            amount=change(self.amount),
            arrival=tuple(map(change, self.arrival)),
            dispersion=change(self.dispersion),
            applies=change(self.applies),
            misplaced=change(self.misplaced),
            progress=change(self.progress),
            whole=change(self.whole),
            share=change(self.share),
        )


def litters_among(births: Iterable[Outcome]) -> list[list[Outcome]]:
    """The births in groups that vary independently: the parts of each litter that is drawn."""
    found: dict[object, list[Outcome]] = {}
    for position, birth in enumerate(births):
        found.setdefault(birth.part_of if birth.is_part else position, []).append(birth)
    return list(found.values())


def offspring_variance(births: Iterable[Outcome]) -> Expr:
    """Of their sum. Shares that add up to less than 1 thin a litter binomially."""
    terms = []
    for parts in litters_among(births):
        litter = parts[0].litter_drawn
        variance = litter.litter_variance
        if parts[0].is_part:
            kept = add_up(part.share for part in parts)
            variance = kept * kept * variance + kept * (ONE - kept) * litter.amount
        terms.append(variance)
    return add_up(terms)


class Fate(NamedTuple):
    place: str
    """Empty for a loss that an engine adds for its own ends, which may be negative."""
    trigger: Trigger
    rate: Expr
    parent_goes_on: bool
    outcomes: tuple[Outcome, ...] = ()
    shares: tuple[tuple[str, tuple[Expr, ...]], ...] = ()
    """Each table of shares that went into the moves, with its place."""
    event: str = ""
    """Its name, if it was written as an event."""

    @property
    def moves(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if not outcome.is_birth]

    @property
    def births(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.is_birth]

    @property
    def dying(self) -> Expr:
        """The share of those who meet this fate that die of it."""
        moving = add_up(move.amount * move.applies for move in self.moves)
        return ZERO if self.parent_goes_on or moving is ONE else ONE - moving

    def rewritten(self, change: Rewrite) -> Fate:
        return self._replace(
            rate=change(self.rate),
            outcomes=tuple(outcome.rewritten(change) for outcome in self.outcomes),
            shares=tuple((place, tuple(map(change, own))) for place, own in self.shares),
        )


class Route(NamedTuple):
    """An outcome's mean flow, which is all that a deterministic engine needs of it."""

    place: str
    target: str
    rate: Expr
    """Per individual of the stage; or, `at_end`, per individual who reaches its end."""
    arrival: tuple[Expr, ...]
    is_birth: bool = False
    at_end: bool = False
    is_entry: bool = True

    @classmethod
    def of(cls, outcome: Outcome, rate: Expr = ONE, at_end: bool = False) -> Route:
        return cls(
            place=outcome.place,
            target=outcome.target,
            rate=times(rate, outcome.amount),
            arrival=outcome.arrival,
            is_birth=outcome.is_birth,
            at_end=at_end,
            is_entry=outcome.is_entry,
        )


@dataclass(frozen=True, eq=False)
class Life:
    """One stage. Its `fates` lead out of it; its `immigrants` and `founders` lead in."""

    name: str
    traits: tuple[Trait, ...]
    fates: tuple[Fate, ...]
    duration: Expr | None = None
    eviction: str = "nearest"
    immigrants: tuple[Outcome, ...] = ()
    """Their `amount` is a mean per step or per time unit, and they come independently."""
    founders: tuple[Outcome, ...] = ()
    densities: tuple[Expr, ...] = ()
    """Further founders, as densities over the traits."""
    late_entries: tuple[Outcome, ...] = ()
    """With a drawn duration: whatever leads in, from anywhere, at an age above 0."""

    @property
    def state(self) -> tuple[Trait, ...]:
        """The traits that are not its clock."""
        return tuple(trait for trait in self.traits if not trait.is_clock)

    @property
    def drawn_duration(self) -> Expr | None:
        """The distribution of the duration, if it is not one number. Each individual draws its own
        on entry; one that enters at some age draws among the durations that reach that age."""
        return self.duration if self.duration and self.duration.op == "draw" else None

    @cached_property
    def routes(self) -> tuple[Route, ...]:
        return tuple(
            Route.of(outcome, fate.rate, at_end=fate.trigger is Trigger.ENDING)
            for fate in self.fates
            for outcome in fate.outcomes
        )

    @cached_property
    def immigration(self) -> tuple[Route, ...]:
        return tuple(Route.of(immigrants) for immigrants in self.immigrants)

    def triggered_by(self, trigger: Trigger) -> list[Fate]:
        return [fate for fate in self.fates if fate.trigger is trigger]

    @cached_property
    def loss(self) -> Expr:
        """The per-capita rate of leaving, dead or alive, before the end of the stage."""
        fates = self.triggered_by(Trigger.RATE)
        return add_up(fate.rate for fate in fates if not fate.parent_goes_on)

    @cached_property
    def death(self) -> Expr:
        """The part of `loss` that is death."""
        return add_up(times(fate.rate, fate.dying) for fate in self.triggered_by(Trigger.RATE))

    def rates(self) -> list[Expr]:
        """Whatever decides the mean course of a life in continuous time."""
        found = [self.loss]
        for trait in self.traits:
            found += [trait.growth, trait.diffusion]
        for route in self.routes:
            found += [route.rate, *arrival_parts(route.arrival)]
        return found

    def expressions(self) -> list[Expr]:
        """All that `rewritten` would change."""
        return _visited_by(self.rewritten)

    def rewritten(self, change: Rewrite, outside: Rewrite | None = None) -> Life:
        """With every expression changed. `outside` is for those that no individual owns."""
        outside = outside or change
        traits = [
            trait._replace(growth=change(trait.growth), diffusion=change(trait.diffusion))
            for trait in self.traits
        ]
        return replace(
            self,
            traits=tuple(traits),
            fates=tuple(fate.rewritten(change) for fate in self.fates),
            immigrants=tuple(outcome.rewritten(outside) for outcome in self.immigrants),
            founders=tuple(outcome.rewritten(outside) for outcome in self.founders),
            densities=tuple(map(change, self.densities)),
        )


Lives = Mapping[str, Life]


class Pool(NamedTuple):
    """A number that holds for the individuals of some stages together."""

    place: str
    stages: tuple[str, ...]
    number: Expr


class Action(NamedTuple):
    """What is done at some instants, if `when` holds. All the actions of one instant are worked
    out from the state just before it. Then come all their removals, and then the other effects in
    the order of these fields. Whoever is removed, taken or over a limit is gone, and is not among
    `deaths()`; nor is a release among `entries()`."""

    place: str
    at: tuple[Expr, ...]
    every: Expr | None
    start: Expr
    until: Expr
    when: Expr
    remove: Mapping[str, Expr]
    """By stage, each individual's chance of being removed, which may read its traits."""
    take: tuple[Pool, ...]
    """So many, or all there are, picked at random."""
    add: tuple[Outcome, ...]
    """Exact numbers. For whole individuals a fraction is rounded at random, here and in `take`."""
    limit: tuple[Pool, ...]
    """Those over the number are removed at random."""
    set: Mapping[str, Expr]

    def expressions(self) -> list[Expr]:
        """All that `rewritten` would change."""
        return _visited_by(self.rewritten)

    def rewritten(
        self, change: Rewrite, by_stage: Callable[[Expr, str], Expr] | None = None
    ) -> Action:
        """`by_stage` takes the place of `change` for the expressions that an individual owns."""
        own = by_stage or (lambda share, _: change(share))
        return self._replace(
            at=tuple(map(change, self.at)),
            every=self.every and change(self.every),
            start=change(self.start),
            until=change(self.until),
            when=change(self.when),
            remove={stage: own(share, stage) for stage, share in self.remove.items()},
            take=tuple(pool._replace(number=change(pool.number)) for pool in self.take),
            add=tuple(outcome.rewritten(change) for outcome in self.add),
            limit=tuple(pool._replace(number=change(pool.number)) for pool in self.limit),
            set={name: change(value) for name, value in self.set.items()},
        )


class LifeCycle(NamedTuple):
    lives: Lives
    """Empty for a model that was given as matrices, whose entries need no interpreting."""
    variables: Mapping[str, Expr]
    """Each one's rate of change, or in discrete time its next value."""
    defines: Mapping[str, Expr]
    """Those that are one number for the whole population."""
    actions: tuple[Action, ...] = ()

    def rewritten(self, change: Rewrite) -> LifeCycle:
        return LifeCycle(
            {name: life.rewritten(change) for name, life in self.lives.items()},
            {name: change(rule) for name, rule in self.variables.items()},
            {name: change(value) for name, value in self.defines.items()},
            tuple(action.rewritten(change) for action in self.actions),
        )
