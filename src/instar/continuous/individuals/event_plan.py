"""What can happen to one individual in continuous time, as tables and compiled rates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Ints
from instar.continuous.points.field_plan import OWN_SLOTS, FieldPlan
from instar.errors import InputError
from instar.expressions import distributions
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, find, leaf, substitute, walk
from instar.lifecycle.fates import Life, Litter, Outcome, Trigger
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import least_margin, limits_of
from instar.model.model import Model
from instar.numerics.sampling import LITTERS, Draw

FAMILIES = (
    "point",
    "normal",
    "lognormal",
    "gamma",
    "beta",
    "exponential",
    "uniform",
    "student_t",
    "skew_normal",
)
SPEED, SPREAD, LEAST, CHANNELS = 0, 2, 4, 5
"""The rows of a stage's rates."""
REMOVES, BEGIN, STOP = range(3)
TARGET, KIND, ROW, IS_NEW, LAWS = range(5)
UNIFORMS = OWN_SLOTS
"""Shared slots that hold fresh uniform numbers, from which a choice is made."""


class Happenings(NamedTuple):
    """By stage, a channel for each rate, then one for the end of the stage and one for immigration.
    An outcome's ROW starts its figures: number, dispersion, and three for each of its three
    LAWS."""

    channels: Ints
    counts: Ints
    outcomes: Ints
    tracked: Ints
    """By stage: whether its individuals are followed one by one."""
    timed: Ints
    tallies: Ints
    """For each flow that is reported: 0 for entries or 1 for deaths, and the stage."""


class EventPlan(FieldPlan):
    """The second set of each stage holds just the individual to whom something is happening."""

    holds_modes = False

    def __init__(self, model: Model) -> None:
        cycle = life_cycle(model)
        super().__init__(model, cycle)
        self._outcomes: list[list[int]] = []
        channels, own, figures = zip(*map(self._stage, self.lives), strict=True)
        whole = self.series_values()
        driving = [
            *cycle.variables.values(),
            *(add_up(e.rate for e in part.immigration) for part in self.lives),
        ]
        rates = [rate for listed in own for rate in listed] + driving
        if find(
            [*rates, *(x for listed in figures for x in listed)], "entries", "deaths", "density"
        ) or find([*rates, *whole], "lag"):
            cause = (
                "exact events cannot follow lag(), density(), or rates that use entries() or "
                "deaths()"
            )
            raise InputError("individuals", cause, "Use --method leap, or --no-individuals.")
        self.time_roots = self.flat(rates)
        self.compile(
            [self.flat(listed) for listed in (*own, *figures)], self.flat([*whole, *driving])
        )
        used = set(walk([*rates, *whole, *(x for listed in figures for x in listed)]))
        tracked = [
            bool(model.stages[p.name].state) or any(t.leaf in used for t in p.traits)
            for p in self.lives
        ]
        table = np.zeros((len(channels), max(map(len, channels)), 3), dtype=np.intp)
        for rows, listed in zip(table, channels, strict=True):
            rows[: len(listed)] = listed
        tallies = [(node.op == "deaths", self.index[node.value]) for node in self.lags]
        lists: list[Any] = [
            [len(c) - 2 for c in channels],
            self._outcomes,
            tracked,
            [bool(p.traits) for p in self.lives],
            tallies,
        ]
        counts, outcomes, is_tracked, timed, tallied = (np.array(x, dtype=np.intp) for x in lists)
        self.happenings = Happenings(
            table, counts, outcomes.reshape(-1, LAWS + 3), is_tracked, timed, tallied.reshape(-1, 2)
        )
        self.is_static = not (any(tracked) or cycle.variables or find(self.time_roots, "time"))

    def _with_flows(self, roots: Sequence[Expr]) -> list[Expr]:
        """Each flow is the one that really happened since the last output."""
        tallies = find(roots, "entries", "deaths")
        self.lags += [node for node in tallies if node not in self.lags]
        slots = {node: leaf("lagged", self.lags.index(node)) for node in tallies}
        return [substitute(root, slots) for root in roots]

    def _stage(self, life: Life) -> tuple[list[list[int]], list[Expr], list[Expr]]:
        channels, figures = [], list[Expr]()

        def channel(removes: bool, outcomes: Sequence[Outcome]) -> None:
            first = len(self._outcomes)
            for outcome in outcomes:
                state = (*(*outcome.arrival, ZERO, ZERO)[:2], self._duration(outcome.target))
                drawn = [_law(value, i) for i, value in enumerate(state)]
                kind = LITTERS[outcome.litter] if outcome.is_birth else Draw.MOVE
                target = self.index[outcome.target]
                families = [family for family, _ in drawn]
                self._outcomes.append([target, kind, len(figures), outcome.is_entry, *families])
                figures.extend([outcome.amount, outcome.dispersion])
                figures.extend(x for _, args in drawn for x in args)
            channels.append([removes, first, len(self._outcomes)])

        at_rates = life.triggered_by(Trigger.RATE)
        for fate in at_rates:
            channel(not fate.parent_goes_on, fate.outcomes)
        channel(True, [move for fate in life.triggered_by(Trigger.ENDING) for move in fate.moves])
        channel(False, [own._replace(amount=ONE, litter=Litter.EXACT) for own in life.immigrants])
        growth = [*(trait.growth for trait in life.traits), ZERO, ZERO][:2]
        diffusion = [*(trait.diffusion for trait in life.traits), ZERO, ZERO][:2]
        least = least_margin(limits_of(life))
        return channels, [*growth, *diffusion, least, *(fate.rate for fate in at_rates)], figures

    def _duration(self, name: str) -> Expr:
        """Where an entrant's first trait ends."""
        part = self.lives[self.index[name]]
        return part.drawn_duration or (part.traits[0].high if part.traits else ZERO)


def _law(value: Expr, position: int) -> tuple[int, list[Expr]]:
    if value.op == "draw" and value.value[0] == "choice":
        values, *weights = value.args
        if values.op != "list" or any(own.op != "list" for own in weights):
            raise InputError(
                "choice()",
                "for exact events its values must be written out",
                "Write them as [1, 2].",
            )
        shares = list(weights[0].args) if weights else [ONE] * len(values.args)
        value = values.args[-1]
        for k in reversed(range(len(shares) - 1)):
            value = call(
                "if",
                call("lt", UNIFORMS[position % 2] * add_up(shares), add_up(shares[: k + 1])),
                values.args[k],
                value,
            )
    if value.op != "draw":
        return 0, [value, ZERO, ZERO]
    return FAMILIES.index(value.value[0]), [*distributions.arguments(value).values(), ZERO, ZERO][
        :3
    ]
