"""From the words of a model to its fates. Nothing else reads what a stage's keys mean."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from instar.errors import InputError, located
from instar.expressions.trees import ONE, ZERO, Expr, call, find, leaf, substitute
from instar.lifecycle import arrivals
from instar.lifecycle.arrivals import AGE, ENDLESS, Option, looked_up
from instar.lifecycle.fates import (
    Action,
    Fate,
    Kind,
    Life,
    LifeCycle,
    Litter,
    Outcome,
    Pool,
    Trait,
    Trigger,
)
from instar.model import actions, rules
from instar.model.flows import Event, Flow, Group
from instar.model.model import Model, scope_of, with_scope, with_values_of
from instar.model.stage import Stage

_BIRTHS = {"produces": Kind.BIRTH, "clones": Kind.CLONE}


def life_cycle(model: Model) -> LifeCycle:
    """With bound expressions. Parameter values play no part, so copies of a model share it."""
    return scope_of(model).remember(_bound, model)


def as_written(model: Model) -> LifeCycle:
    """With the user's own names, for printing and for writing another model."""
    return scope_of(model).remember(_written, model)


def all_roots(model: Model) -> list[Expr]:
    """Every expression of the model, bound."""
    return scope_of(model).remember(_all_roots, model)


def reinterpreted(model: Model, cycle: LifeCycle) -> Model:
    """A model that engines take to have this life cycle, such as that of its rare population.
    Its words are as they were, so it is not for printing, saving or pickling."""
    roots = [*cycle.variables.values(), *cycle.defines.values()]
    for life in cycle.lives.values():
        roots += life.expressions()
        roots += [life.duration or ZERO, *(trait.high for trait in life.traits)]
    results: dict[Callable[[Model], object], object] = {
        _bound: cycle._replace(lives=_with_late_entries(dict(cycle.lives))),
        _all_roots: list(dict.fromkeys(roots)),
        _itself: origin_of(model),
    }
    return with_scope(model, scope_of(model).remembering(results))


def origin_of(model: Model) -> Model:
    """The model before it was `reinterpreted`."""
    return with_values_of(scope_of(model).remember(_itself, model), model)


def _itself(model: Model) -> Model:
    return model


def _all_roots(model: Model) -> list[Expr]:
    scope = scope_of(model)
    bound = [scope.bind(use.expression, use.stage) for use in rules.uses(scope)]
    return [*bound, *scope.population_defines().values()]


def _written(model: Model) -> LifeCycle:
    assert scope_of(model).is_plain, "a model's groups must be expanded first"
    reader = _StepReader(model) if model.time == "discrete" else _TimeReader(model)
    return LifeCycle(
        {name: reader.life(name) for name in reader.stages},
        {name: own.change or own.update or ZERO for name, own in model.variables.items()},
        {name: model.define[name] for name in scope_of(model).population_defines()},
        tuple(reader.action(name, action) for name, action in model.actions.items()),
    )


def _bound(model: Model) -> LifeCycle:
    scope, written = scope_of(model), as_written(model)
    aliases = _progress_as_age(model, written) if model.time == "continuous" else {}

    def bind(expression: Expr, stage: str | None = None) -> Expr:
        bound = scope.bind(expression, stage)
        return substitute(bound, aliases) if aliases else bound

    lives = {}
    for name, life in written.lives.items():
        traits = [
            trait._replace(leaf=bind(trait.leaf, name), high=bind(trait.high))
            for trait in life.traits
        ]
        life = replace(life, traits=tuple(traits), duration=life.duration and bind(life.duration))
        lives[name] = life.rewritten(functools.partial(bind, stage=name), outside=bind)
    return LifeCycle(
        _with_late_entries(lives),
        {name: bind(rule) for name, rule in written.variables.items()},
        {name: bind(value) for name, value in written.defines.items()},
        tuple(action.rewritten(bind, by_stage=bind) for action in written.actions),
    )


def _with_late_entries(lives: dict[str, Life]) -> dict[str, Life]:
    outcomes = [own for life in lives.values() for fate in life.fates for own in fate.outcomes]
    found = dict(lives)
    for name, life in lives.items():
        if life.drawn_duration:
            entries = [own for own in outcomes if own.target == name]
            entries += [*life.immigrants, *life.founders]
            late = tuple(own for own in entries if own.arrival[0] is not ZERO)
            found[name] = replace(life, late_entries=late)
    return found


def _progress_as_age(model: Model, written: LifeCycle) -> dict[Expr, Expr]:
    """A stage with a duration keeps only its age, and progress follows from that."""
    aliases = {}
    for node in find(all_roots(model), "trait", "own"):
        name, trait = node.value
        life = written.lives[name]
        if trait != "progress" or life.duration is None:
            continue
        if life.drawn_duration:
            cause = "progress needs a fixed duration, or development"
            raise InputError(f"stages.{name}", cause, "Use age.")
        aliases[node] = leaf(node.op, (name, "age")) / scope_of(model).bind(life.duration)
    return aliases


class _Reader:
    """What is the same in both kinds of time."""

    exclusive: Trigger
    """The trigger of the fates that compete for an individual."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.stages = rules.written_stages(scope_of(model))
        read = {node.value for node in find(all_roots(model), "trait", "own")}
        self.traits: dict[str, tuple[Trait, ...]] = {}
        for name, stage in self.stages.items():
            with located(f"stages.{name}"):
                self.traits[name] = arrivals.traits_of(model, stage, (name, "age") in read)

    def life(self, name: str) -> Life:
        stage = self.stages[name]
        counted = [g for g in stage.initial if not g.is_density and g.amount is not ZERO]
        immigration = [stage.immigration] if stage.immigration else []
        fates = list(self.fates(name, stage))
        if fates:
            fates[0] = fates[0]._replace(shares=fates[0].shares + stage.share_tables)
        return Life(
            name,
            self.traits[name],
            tuple(fates),
            duration=stage.duration and looked_up(self.model, stage.duration),
            eviction=stage.eviction,
            immigrants=tuple(
                self.newcomers(f"stages.{name}.immigration", Kind.BIRTH, name, flow)
                for flow in immigration
            ),
            founders=tuple(self.founders(name, group) for group in counted),
            densities=tuple(group.amount for group in stage.initial if group.is_density),
        )

    def action(self, name: str, action: actions.Action) -> Action:
        place = f"actions.{name}"

        def pools(effect: str) -> tuple[Pool, ...]:
            return tuple(
                Pool(f"{place}.{effect}.{key}", actions.pooled(key, self.model.stages), number)
                for key, number in getattr(action, effect).items()
            )

        releases = [
            self.newcomers(f"{place}.add.{stage}", Kind.BIRTH, stage, replace(flow, litter="exact"))
            for stage, flow in action.add.items()
        ]
        return Action(
            place=place,
            at=action.at,
            every=action.every,
            start=action.start or action.every or ZERO,
            until=action.until or ENDLESS,
            when=action.when or ONE,
            remove=action.remove,
            take=pools("take"),
            add=tuple(releases),
            limit=pools("limit"),
            set=action.set,
        )

    def is_same_stage(self, origin: str, target: str) -> bool:
        """The levels of a stage are one stage, although the plain model names each."""
        family = self.stages[origin].family
        return origin == target or (bool(family) and family == self.stages[target].family)

    def fates(self, name: str, stage: Stage) -> Iterator[Fate]:
        raise NotImplementedError

    def newcomers(self, place: str, kind: Kind, target: str, flow: Flow) -> Outcome:
        """Those who have no past: offspring, immigrants and founders."""
        raise NotImplementedError

    def moves(self, place: str, origin: str, target: str, flow: Flow) -> list[Outcome]:
        raise NotImplementedError

    def given(self, flow: Flow) -> dict[str, Expr]:
        return {trait: looked_up(self.model, value) for trait, value in flow.arrival.items()}

    def founders(self, name: str, group: Group) -> Outcome:
        flow = Flow(group.amount, group.arrival, litter=Litter.EXACT)
        return self.newcomers(f"stages.{name}.initial", Kind.BIRTH, name, flow)

    def becoming(self, name: str, stage: Stage) -> Iterator[Fate]:
        for target, flow in stage.becomes.items():
            place = f"stages.{name}.becomes.{target}"
            moves = self.moves(place, name, target, replace(flow, rate=ONE))
            yield Fate(place, self.exclusive, flow.rate, False, tuple(moves))

    def event(self, name: str, key: str, event: Event) -> Fate:
        place = f"stages.{name}.events.{key}"
        outcomes = [
            self.newcomers(f"{place}.{word}.{target}", kind, target, flow)
            for word, kind in _BIRTHS.items()
            for target, flow in getattr(event, word).items()
        ]
        for target, flow in event.becomes.items():
            outcomes += self.moves(f"{place}.becomes.{target}", name, target, flow)
        shares = _shares(f"{place}.becomes", event.becomes)
        return Fate(
            f"{place}.rate", self.exclusive, event.rate, False, tuple(outcomes), shares, key
        )


def _shares(place: str, flows: Mapping[str, Flow]) -> tuple[tuple[str, tuple[Expr, ...]], ...]:
    return ((place, tuple(flow.rate for flow in flows.values())),) if flows else ()


def _litter(place: str, kind: Kind, target: str, flow: Flow, arrival: tuple[Expr, ...]) -> Outcome:
    outcome = Outcome(
        place,
        kind,
        target,
        flow.rate,
        arrival,
        litter=Litter(flow.litter),
        dispersion=flow.dispersion or ONE,
    )
    # The parts of a Poisson litter are Poisson, and independent.
    if flow.part is None or outcome.litter is Litter.POISSON:
        return outcome
    return outcome._replace(part_of=flow.part.place, whole=flow.part.whole, share=flow.part.share)


class _TimeReader(_Reader):
    """Continuous time."""

    exclusive = Trigger.RATE

    def fates(self, name: str, stage: Stage) -> Iterator[Fate]:
        if stage.mortality is not None:
            yield Fate(f"stages.{name}.mortality", Trigger.RATE, stage.mortality, False)
        yield from self.becoming(name, stage)
        for word, kind in _BIRTHS.items():
            for target, flow in getattr(stage, word).items():
                place = f"stages.{name}.{word}.{target}"
                one = self.newcomers(place, kind, target, Flow(ONE, flow.arrival, Litter.EXACT))
                yield Fate(place, Trigger.RATE, flow.rate, True, (one,))
        for key, event in stage.events.items():
            yield self.event(name, key, event)
        if self.traits[name]:
            yield self._ending(name, stage)

    def _ending(self, name: str, stage: Stage) -> Fate:
        place = f"stages.{name}.next"
        moves = [
            move
            for target, flow in stage.next.items()
            for move in self.moves(f"{place}.{target}", name, target, flow)
        ]
        return Fate(place, Trigger.ENDING, ONE, False, tuple(moves), _shares(place, stage.next))

    def _arrival(self, place: str, target: str, flow: Flow) -> tuple[Expr, ...]:
        traits = self.traits[target]
        with located(place):
            given = arrivals.clock_in_time(self.model, self.stages[target], self.given(flow))
            kept = {trait.name for trait in traits}
            if "age" not in kept and given.get("age", ZERO) is not ZERO:
                cause = "it does not place an individual in this stage"
                raise InputError("age", cause, "Give progress.")
        return arrivals.state_on_arrival(traits, given)

    def newcomers(self, place: str, kind: Kind, target: str, flow: Flow) -> Outcome:
        return _litter(place, kind, target, flow, self._arrival(place, target, flow))

    def moves(self, place: str, origin: str, target: str, flow: Flow) -> list[Outcome]:
        arrival = self._arrival(place, target, flow)
        is_entry = not self.is_same_stage(origin, target)
        return [Outcome(place, Kind.MOVE, target, flow.rate, arrival, is_entry=is_entry)]

    def founders(self, name: str, group: Group) -> Outcome:
        duration = self.stages[name].duration
        state = dict(group.arrival)
        progress = looked_up(self.model, state.pop("progress", ZERO))
        if (
            duration is None
            or looked_up(self.model, duration).op != "draw"
            or progress.op == "draw"
        ):
            return super().founders(name, group)
        afresh = replace(group, arrival=type(group.arrival)(state))
        return super().founders(name, afresh)._replace(progress=progress)


class _StepReader(_Reader):
    """Discrete time."""

    exclusive = Trigger.CHANCE

    def fates(self, name: str, stage: Stage) -> Iterator[Fate]:
        yield from (self._with_next(name, fate) for fate in self.becoming(name, stage))
        for word, kind in {"contributes": Kind.UNSPLIT, **_BIRTHS}.items():
            for target, flow in getattr(stage, word).items():
                place = f"stages.{name}.{word}.{target}"
                litter = self.newcomers(place, kind, target, flow)
                yield Fate(place, Trigger.EACH_STEP, ONE, True, (litter,))
        for key, event in stage.events.items():
            yield self._with_next(name, self.event(name, key, event))

    def _with_next(self, name: str, fate: Fate) -> Fate:
        """Note the shares of `next`, if the fate's moves lead there."""
        for stage in dict.fromkeys(move.target for move in fate.moves):
            if self.is_same_stage(name, stage):
                onward = _shares(f"stages.{stage}.next", self.stages[stage].next)
                fate = fate._replace(shares=fate.shares + onward)
        return fate

    def _clock(self, stage: str) -> Trait | None:
        return next((trait for trait in self.traits[stage] if trait.is_clock), None)

    def _capped(self, target: str, clock: Trait, age: Expr) -> Expr:
        return call("min", age, clock.high) if self.stages[target].open_ended else age

    def _placed(self, outcome: Outcome, given: Mapping[str, Expr]) -> Outcome:
        """With the state of those who keep no age: any that is stated must be the target's."""
        target, clock = outcome.target, self._clock(outcome.target)
        with located(outcome.place):
            stated = arrivals.stated_ages(self.model, clock, given) if clock else []
        misplaced = ZERO
        if clock and stated:
            ages = [Option(self._capped(target, clock, age), share) for age, share in stated]
            given = {**given, "age": arrivals.as_choice(ages)}
            for age, _ in ages:
                misplaced += call("lt", age, clock.low) + call("gt", age, clock.high)
        arrival = arrivals.state_on_arrival(self.traits[target], given)
        return outcome._replace(arrival=arrival, misplaced=misplaced)

    def newcomers(self, place: str, kind: Kind, target: str, flow: Flow) -> Outcome:
        return self._placed(_litter(place, kind, target, flow, ()), self.given(flow))

    def moves(self, place: str, origin: str, target: str, flow: Flow) -> list[Outcome]:
        """Survivors who outlast a stage's ages die. Those who outlast its duration go to `next`."""
        given, clock = self.given(flow), self._clock(target)
        stays = self.is_same_stage(origin, target)
        move = Outcome(place, Kind.MOVE, target, flow.rate, (), is_entry=not stays)
        keeps_age = stays or (self.stages[origin].ages and self.stages[target].ages)
        if clock is None:
            return [self._placed(move, given)]
        with located(place):
            ages = arrivals.stated_ages(self.model, clock, given)
        if not ages and not keeps_age:
            return [self._placed(move, given)]
        found = []
        for age, share in ages or [Option(AGE + 1, ONE)]:
            within, beyond = self._within_and_beyond(origin, target, age)
            age = self._capped(target, clock, age)
            found.append(
                move._replace(
                    amount=move.amount * share,
                    arrival=arrivals.state_on_arrival(self.traits[target], given | {"age": age}),
                    applies=within,
                    misplaced=call("lt", age, clock.low),
                )
            )
            if stays:
                found += self._onward(target, given, move.amount * share, beyond)
        return found

    def _within_and_beyond(self, origin: str, target: str, age: Expr) -> tuple[Expr, Expr]:
        """The conditions under which this age is, and is not, within the target's last."""
        last, own_ages = self.traits[target][0].high, self.stages[origin].ages
        if self.stages[target].open_ended:
            return ONE, ZERO
        # The levels of a stage may differ in their duration.
        if age is not AGE + 1 or (origin != target and not own_ages):
            return call("le", age, last), call("gt", age, last)
        if own_ages and own_ages[1] < last.value:
            return ONE, ZERO
        return call("lt", AGE, last), call("eq", AGE, last)

    def _onward(
        self, origin: str, grown: Mapping[str, Expr], alive: Expr, finished: Expr
    ) -> Iterator[Outcome]:
        """Traits change on the last step of a duration as on any other."""
        for target, flow in self.stages[origin].next.items():
            carried = {key: grown[key] for key in self.stages[target].state if key in grown}
            move = Outcome(
                f"stages.{origin}.next.{target}",
                Kind.MOVE,
                target,
                alive * flow.rate,
                (),
                is_entry=not self.is_same_stage(origin, target),
                applies=finished,
            )
            yield self._placed(move, carried | self.given(flow))


def has_state(model: Model) -> bool:
    """Whether any stage has a continuous state, such as size."""
    return scope_of(model).remember(_has_state, model)


def _has_state(model: Model) -> bool:
    return any(stage.state for stage in rules.written_stages(scope_of(model)).values())
