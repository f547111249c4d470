"""Reading the keys that mean the same in both kinds of time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from instar.errors import located
from instar.expressions.trees import ONE, ZERO, Expr, find
from instar.lifecycle import arrivals
from instar.lifecycle.arrivals import ENDLESS, looked_up
from instar.lifecycle.fates import (
    Action,
    Fate,
    Kind,
    Life,
    Litter,
    Outcome,
    Pool,
    Trait,
    Trigger,
)
from instar.model import actions, rules
from instar.model.flows import Event, Flow, Group
from instar.model.model import Model, scope_of
from instar.model.stage import Stage

BIRTHS = {"produces": Kind.BIRTH, "clones": Kind.CLONE}


class Reader:
    """What is the same in both kinds of time."""

    exclusive: Trigger
    """The trigger of the fates that compete for an individual."""

    def __init__(self, model: Model, roots: list[Expr]) -> None:
        """`roots` are all the model's expressions, bound."""
        self.model = model
        self.stages = rules.written_stages(scope_of(model))
        read = {node.value for node in find(roots, "trait", "own")}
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

        def release(stage: str, flow: Flow) -> Outcome:
            own = f"{place}.add.{stage}"
            if stage not in self.stages:  # those of a matrix have no traits
                return Outcome(own, Kind.BIRTH, stage, flow.rate, (), litter=Litter.EXACT)
            return self.newcomers(own, Kind.BIRTH, stage, replace(flow, litter="exact"))

        return Action(
            place=place,
            at=action.at,
            every=action.every,
            start=action.start or action.every or ZERO,
            until=action.until or ENDLESS,
            when=action.when or ONE,
            remove=action.remove,
            take=pools("take"),
            add=tuple(release(stage, flow) for stage, flow in action.add.items()),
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
            for word, kind in BIRTHS.items()
            for target, flow in getattr(event, word).items()
        ]
        for target, flow in event.becomes.items():
            outcomes += self.moves(f"{place}.becomes.{target}", name, target, flow)
        shares = share_table(f"{place}.becomes", event.becomes)
        return Fate(
            f"{place}.rate", self.exclusive, event.rate, False, tuple(outcomes), shares, key
        )


def share_table(place: str, flows: Mapping[str, Flow]) -> tuple[tuple[str, tuple[Expr, ...]], ...]:
    return ((place, tuple(flow.rate for flow in flows.values())),) if flows else ()


def litter_of(
    place: str, kind: Kind, target: str, flow: Flow, arrival: tuple[Expr, ...]
) -> Outcome:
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
