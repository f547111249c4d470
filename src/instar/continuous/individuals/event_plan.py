"""What can happen to one individual in continuous time, as tables and compiled rates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Ints
from instar.continuous.points.field_plan import FieldPlan
from instar.errors import InputError
from instar.expressions import distributions
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, find, leaf, walk
from instar.lifecycle.interpret import Entry, Part, Structure
from instar.model.model import Model, scope_of
from instar.numerics.sampling import EXACT, LITTERS, MOVE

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
UNIFORMS = (leaf("unused", 3), leaf("unused", 4))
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
        structure = scope_of(model).remember(Structure, model)
        self._structure = structure
        self._begin(model, list(structure.parts.values()))
        self._outcomes: list[list[int]] = []
        channels, own, figures = zip(*map(self._stage, self.parts), strict=True)
        whole = [
            *(leaf("count", name) for name in self.index),
            *(leaf("variable", n) for n in structure.changes),
            *structure.defines.values(),
        ]
        driving = [
            *structure.changes.values(),
            *(add_up(e.rate for e in part.immigration) for part in self.parts),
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
        self.time_roots = self._flat(rates)
        self._compile(
            [self._flat(listed) for listed in (*own, *figures)], self._flat([*whole, *driving])
        )
        used = set(walk([*rates, *whole, *(x for listed in figures for x in listed)]))
        tracked = [
            bool(model.stages[p.name].state) or any(t.leaf in used for t in p.traits)
            for p in self.parts
        ]
        table = np.zeros((len(channels), max(map(len, channels)), 3), dtype=np.intp)
        for rows, listed in zip(table, channels, strict=True):
            rows[: len(listed)] = listed
        tallies = [(node.op == "deaths", self.index[node.value]) for node in self.lags]
        lists: list[Any] = [
            [len(c) - 2 for c in channels],
            self._outcomes,
            tracked,
            [bool(p.traits) for p in self.parts],
            tallies,
        ]
        counts, outcomes, is_tracked, timed, tallied = (np.array(x, dtype=np.intp) for x in lists)
        self.happenings = Happenings(
            table, counts, outcomes.reshape(-1, LAWS + 3), is_tracked, timed, tallied.reshape(-1, 2)
        )
        self.is_static = not (any(tracked) or structure.changes or find(self.time_roots, "time"))

    def _flow(self, node: Expr) -> Expr:
        """The flow that really happened since the last output."""
        self.lags += [node] * (node not in self.lags)
        return leaf("lagged", self.lags.index(node))

    def _stage(self, part: Part) -> tuple[list[list[int]], list[Expr], list[Expr]]:
        stage, prefix = self._model.stages[part.name], f"stages.{part.name}."
        least, channels, figures = ONE, [], list[Expr]()
        for rate in part.checks.values():
            least = call("least", least, rate)

        def channel(
            removes: bool, entries: Sequence[Entry], per: Expr | None = None, litters: bool = False
        ) -> None:
            first = len(self._outcomes)
            for entry in entries:
                _, _, *path = (
                    entry.place.removeprefix(prefix).split(".", 3) if litters else ("", "")
                )
                flow = (
                    getattr(stage.events[entry.place.removeprefix(prefix).split(".")[1]], path[0])[
                        entry.target
                    ]
                    if litters and entry.is_birth
                    else None
                )
                kind = (
                    LITTERS[flow.litter]
                    if flow
                    else EXACT
                    if entry.is_birth or not removes
                    else MOVE
                )
                spread = (
                    self._structure.canonical(
                        scope_of(self._model).bind(flow.dispersion, part.name)
                    )
                    if flow and flow.dispersion
                    else ONE
                )
                drawn = [
                    _law(value, i)
                    for i, value in enumerate(
                        (*(*entry.arrival, ZERO, ZERO)[:2], self._duration(entry.target))
                    )
                ]
                self._outcomes.append(
                    [
                        self.index[entry.target],
                        kind,
                        len(figures),
                        kind != MOVE or entry.target != part.name,
                        *(f for f, _ in drawn),
                    ]
                )
                figures.extend(
                    [
                        ONE if per is None else entry.rate / per,
                        spread,
                        *(x for _, args in drawn for x in args),
                    ]
                )
            channels.append([removes, first, len(self._outcomes)])

        rates = [part.checks.get(f"{prefix}mortality", ZERO)]
        channel(True, [])
        for entry in (
            e for e in part.entries if not e.at_end and not e.place.startswith(f"{prefix}events.")
        ):
            rates.append(entry.rate)
            channel(not entry.is_birth, [entry])
        for key in stage.events:
            rates.append(part.checks[f"{prefix}events.{key}.rate"])
            channel(
                True,
                [e for e in part.entries if e.place.startswith(f"{prefix}events.{key}.")],
                rates[-1],
                litters=True,
            )
        channel(True, [entry for entry in part.entries if entry.at_end], ONE)
        channel(False, part.immigration)
        moving = [
            [*(getattr(t, key) for t in part.traits), ZERO, ZERO][:2]
            for key in ("growth", "diffusion")
        ]
        return channels, [*moving[0], *moving[1], least, *rates], figures

    def _duration(self, name: str) -> Expr:
        """Where an entrant's first trait ends."""
        part = self.parts[self.index[name]]
        return part.duration or (part.traits[0].high if part.traits else ZERO)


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
