"""Reading a stage in discrete time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from instar.errors import located
from instar.expressions.trees import ONE, ZERO, Expr, call
from instar.lifecycle import arrivals
from instar.lifecycle.arrivals import AGE, Option
from instar.lifecycle.fates import (
    Fate,
    Kind,
    Outcome,
    Trait,
    Trigger,
)
from instar.lifecycle.readers.reader import BIRTHS, Reader, litter_of, share_table
from instar.model.flows import Flow
from instar.model.stage import Stage


class StepReader(Reader):
    exclusive = Trigger.CHANCE

    def fates(self, name: str, stage: Stage) -> Iterator[Fate]:
        yield from (self._with_next(name, fate) for fate in self.becoming(name, stage))
        for word, kind in {"contributes": Kind.UNSPLIT, **BIRTHS}.items():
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
                onward = share_table(f"stages.{stage}.next", self.stages[stage].next)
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
        return self._placed(litter_of(place, kind, target, flow, ()), self.given(flow))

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
