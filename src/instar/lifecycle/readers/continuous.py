"""Reading a stage in continuous time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from instar.errors import InputError, located
from instar.expressions.trees import ONE, ZERO, Expr
from instar.lifecycle import arrivals
from instar.lifecycle.arrivals import looked_up
from instar.lifecycle.fates import (
    Fate,
    Kind,
    Litter,
    Outcome,
    Trigger,
)
from instar.lifecycle.readers.reader import BIRTHS, Reader, litter_of, share_table
from instar.model.flows import Flow, Group
from instar.model.stage import Stage


class TimeReader(Reader):
    exclusive = Trigger.RATE

    def fates(self, name: str, stage: Stage) -> Iterator[Fate]:
        if stage.mortality is not None:
            yield Fate(f"stages.{name}.mortality", Trigger.RATE, stage.mortality, False)
        yield from self.becoming(name, stage)
        for word, kind in BIRTHS.items():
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
        return Fate(place, Trigger.ENDING, ONE, False, tuple(moves), share_table(place, stage.next))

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
        return litter_of(place, kind, target, flow, self._arrival(place, target, flow))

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
