"""The order in which a structured model's sums and rates are worked out, and their compiled code.

Methods hold each stage as weighted points. Every `total` is a sum over such points, taken in order
of dependence. Those who leave the end of a stage are points of a second set, weighted by their
flow.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.continuous import meshes
from instar.environment import inputs
from instar.errors import InputError
from instar.evaluation import native, switches
from instar.evaluation.evaluate import Known
from instar.expressions.trees import (
    ONE,
    TIME,
    ZERO,
    Expr,
    call,
    find,
    fold,
    leaf,
    substitute,
    walk,
)
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle import flows
from instar.lifecycle.fates import Life, Route, Trait, Trigger
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import least_margin, limits_of
from instar.model.model import Model, scope_of
from instar.model.scope import interpolation

WEIGHT, FIRST, SECOND, DENSITY, WIDTH, PAIRS = range(6)
"""The rows of a set of points. From PAIRS on they hold the totals that depend on `self`."""
KIND, SET, ADDRESS, START, SLOT, COUNT, ASKER = range(7)
SUM, PAIR = range(2)
OWN, VARIABLES = 1, 3


class Gate(NamedTuple):
    """A state in which individuals enter a stage, and their flow."""

    stage: int
    inflow: Expr
    state: tuple[Expr, ...]


class Calls(NamedTuple):
    """A plan with its constants. `sums` has a row for each pass; `rates` and `guards` have one for
    each set, and `whole` and `choose` just one."""

    sums: Ints
    rates: Ints
    guards: Ints
    whole: Ints
    constants: Floats


def with_endings(part: Life) -> Life:
    """A distributed duration as one more way out, at a rate that a table gives."""
    if part.drawn_duration is None:
        return part
    age, ages, rates = (
        part.traits[0].leaf,
        *(leaf("array", (part.name, key)) for key in ("ages", "endings")),
    )
    ending = call("if", call("ge", age, call("index", ages, 0)), interpolation(age, ages, rates), 0)
    (at_end,) = part.triggered_by(Trigger.ENDING)
    return replace(part, fates=(*part.fates, at_end._replace(trigger=Trigger.RATE, rate=ending)))


def ending_tables(part: Life, known: Known, interval: float) -> dict[Expr, Floats]:
    """The rate is averaged over a step, and capped at what a step can follow. Whoever the cap holds
    back leaves at the end of the range."""
    law = meshes.duration_law(part, known)
    first, last = max(law.support()[0], 0), law.isf(1e-9)
    ages = np.linspace(first, last, int(min((last - first) / interval, 1e6)) + 3)
    rates = np.minimum(meshes.ending_rates(part, ages, known), 1 / interval)
    return {leaf("array", (part.name, "ages")): np.append(ages[0], meshes.centres(ages)),
            leaf("array", (part.name, "endings")): np.append(rates[0], rates)}  # fmt: skip


def _exit_speed(trait: Trait) -> Expr:
    """At the end of the range that lies ahead; 0 if growth stalls or turns back before it."""
    at_low, at_high = (
        substitute(trait.growth, {trait.leaf: end}) for end in (trait.low, trait.high)
    )
    return call(
        "if", call("least", -trait.growth, 0), -call("least", -at_high, 0), call("least", at_low, 0)
    )


class FieldPlan:
    """For cohorts, arrivals are pooled into `gates`. For a grid, each stage's rates list its
    entries."""

    holds_modes = True

    def _begin(self, model: Model, parts: list[Life]) -> None:
        self._model, self.parts = model, parts
        self.index = {part.name: i for i, part in enumerate(parts)}
        self.series = [*self.index, *model.variables, *scope_of(model).population_defines()]
        self.lags: list[Expr] = []
        self._sums: dict[Expr, tuple[int, int, Expr]] = {}
        """By leaf: the set summed over, the asking stage or -1, and the weight."""

    def __init__(self, model: Model, pooled: bool) -> None:
        cycle = life_cycle(model)
        self._begin(model, [with_endings(part) for part in cycle.lives.values()])
        self.gates = self._gates() if pooled else []
        self.arrivals = (
            [] if pooled else [e for part in self.parts for e in (*part.routes, *part.immigration)]
        )
        own = [self._own_rates(part, pooled) for part in self.parts]
        own += [[] if pooled else [e.rate for e in part.routes if e.at_end] for part in self.parts]
        whole = [
            *(leaf("count", name) for name in self.index),
            *(leaf("variable", n) for n in cycle.variables),
        ]
        whole += [*cycle.defines.values(), *cycle.variables.values()]
        whole += [x for gate in self.gates for x in (gate.inflow, *(*gate.state, ZERO, ZERO)[:2])]
        whole += [x for e in self.arrivals for x in self._arrival_row(e)]
        own, whole = [self._flat(rates) for rates in own], self._flat(whole)
        whole += [
            self._flat([lag.args[0]])[0] for lag in self.lags
        ]  # the list grows with nested lags
        self._compile(own, whole)

    def _own_rates(self, part: Life, pooled: bool) -> list[Expr]:
        """Loss, two speeds, the least rate, two exit speeds, and on a grid diffusions and
        entries."""
        least = least_margin(limits_of(part))
        rows = [
            part.loss,
            *[*(t.growth for t in part.traits), ZERO, ZERO][:2],
            least,
            *[*map(_exit_speed, part.traits), ZERO, ZERO][:2],
        ]
        if not pooled:
            rows += [
                *[*(t.diffusion for t in part.traits), ZERO, ZERO][:2],
                *(e.rate for e in part.routes if not e.at_end),
            ]
        return rows

    def _arrival_row(self, entry: Route) -> list[Expr]:
        """The rate if it is immigration, and the state if that changes during a run."""
        moving = find(entry.arrival, *CHANGING)
        if moving and find(entry.arrival, "draw", "trait"):
            cause = "on a grid, an arrival that changes during a run must be one value for all"
            raise InputError(
                entry.place, cause, "Let it depend on the parent or on the environment, not both."
            )
        is_immigration = any(entry in part.immigration for part in self.parts)
        return [
            entry.rate if is_immigration else ZERO,
            *(*(entry.arrival if moving else ()), ZERO, ZERO)[:2],
        ]

    def _gates(self) -> list[Gate]:
        gates = []
        for stage, target in enumerate(self.parts):
            inflows: dict[tuple[Expr, ...], Expr] = {} if target.traits else {(): ZERO}
            for entry in target.immigration:
                inflows[entry.arrival] = inflows.get(entry.arrival, ZERO) + entry.rate
            for part in self.parts:
                for entry in (e for e in part.routes if e.target == target.name):
                    flow = flows.summed(part.name, entry.rate, entry.at_end)
                    state = tuple(
                        call(
                            "if",
                            flow,
                            flows.summed(part.name, entry.rate * z, entry.at_end) / flow,
                            trait.low,
                        )
                        if find([z], "trait")
                        else z
                        for z, trait in zip(entry.arrival, target.traits, strict=True)
                    )
                    inflows[state] = inflows.get(state, ZERO) + flow
            gates += [Gate(stage, inflow, state) for state, inflow in inflows.items()]
        return gates

    def _with_flows(self, roots: Sequence[Expr]) -> list[Expr]:
        return flows.with_flows_as_sums({part.name: part for part in self.parts}, roots)

    def _sum(self, points: int, weight: Expr) -> Expr:
        owners = {node.value[0] for node in find([weight], "own")}
        asker = self.index[owners.pop()] if owners else -1
        node = leaf("pair" if asker >= 0 else "sum", (points, weight))
        self._sums[node] = points, asker, weight
        return node

    def _flat(self, roots: Sequence[Expr]) -> list[Expr]:
        """With a leaf for every sum and lag."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            match node.op:
                case "count":
                    return self._sum(self.index[node.value], ONE)
                case "total" | "ending":
                    return self._sum(
                        self.index[node.value] + len(self.parts) * (node.op == "ending"), args[0]
                    )
                case "density" if node.value[0] != node.value[1]:
                    return self._density_elsewhere(*node.value)
                case _ if node.op == "input" or inputs.is_lagged_draw(self._model, node):
                    return inputs.as_function_of_time(self._model, node)
                case "lag":
                    self.lags += [node] * (node not in self.lags)
                    return leaf("lagged", self.lags.index(node))
            return Expr(node.op, args, node.value)

        roots = self._with_flows(roots)
        results = fold(roots, visit, opaque=("lag",))
        return [results[root] for root in roots]

    def _density_elsewhere(self, stage: str, asker: str) -> Expr:
        traits, width = self.parts[self.index[stage]].traits, leaf("width", stage)
        if len(traits) > 1:
            raise InputError(
                f"stages.{asker}",
                f"density({stage}) has two traits",
                "Use it only in its own stage.",
            )
        distance = call("abs", traits[0].leaf - leaf("own", (asker, traits[0].name)))
        return self._sum(self.index[stage], call("lt", distance, width / 2) / width)

    def columns(self, points: int) -> tuple[Expr, ...]:
        stage = points % len(self.parts)
        name, traits = self.parts[stage].name, [trait.leaf for trait in self.parts[stage].traits]
        pairs = [node for node, (_, asker, _) in self._sums.items() if asker == stage]
        first, second = (*traits, leaf("unused", 1), leaf("unused", 2))[:2]
        return (
            leaf("unused", 0),
            first,
            second,
            leaf("density", (name, name)),
            leaf("width", name),
            *pairs,
        )

    def _passes(self) -> list[list[Expr]]:
        """Sums that can be taken together, after those on which they depend."""
        depth: dict[Expr, int] = {}
        groups: dict[tuple[int, int, object], list[Expr]] = {}
        for node, (points, asker, weight) in self._sums.items():
            depth[node] = 1 + max((depth[n] for n in walk([weight]) if n in depth), default=0)
            groups.setdefault((depth[node], points, node if asker >= 0 else None), []).append(node)
        return [groups[key] for key in sorted(groups, key=lambda key: key[:2])]

    def _compile(self, own: list[list[Expr]], whole: list[Expr]) -> None:
        passes, sets = self._passes(), range(2 * len(self.parts))
        sums = [node for group in passes for node in group if node.op == "sum"]
        variables = [leaf("variable", name) for name in self._model.variables]
        shared = (TIME, leaf("unused", 3), leaf("unused", 4), *variables,
                  *(leaf("lagged", k) for k in range(len(self.lags))), *sums)  # fmt: skip
        lists = [*([self._sums[node][2] for node in group] for group in passes), *own, whole]
        roots = [root for rates in lists for root in rates]
        personal = {*find(roots, "own"), *(node for k in sets for node in self.columns(k))}
        held = switches.switched(roots, shared if self.holds_modes else (), personal)
        shared += tuple(leaf("mode", k) for k in range(len(held.modes)))
        smooth = iter(held.roots)
        lists = [[next(smooth) for _ in rates] for rates in lists]
        self._code: list[tuple[native.Native, list[int]]] = []
        for group, weights in zip(passes, lists, strict=False):
            points, asker, _ = self._sums[group[0]]
            selves = (
                [leaf("own", t.leaf.value) for t in self.parts[asker].traits] if asker >= 0 else []
            )
            seen = (TIME, *selves, *shared[1 + len(selves) :])
            slot = self.columns(asker).index(group[0]) if asker >= 0 else shared.index(group[0])
            self._add(
                weights,
                seen,
                self.columns(points),
                PAIR if asker >= 0 else SUM,
                points,
                slot,
                asker,
            )
        for points, rates in zip(sets, lists[len(passes) :], strict=False):
            self._add(rates, shared, self.columns(points), points=points)
        self.timed = [root for root in roots if TIME in walk([root])]
        self.by_stage = [
            [r for r in roots if part.traits and set(walk([r])) & {t.leaf for t in part.traits}]
            for part in self.parts
        ]
        for stage in range(len(self.parts)):
            columns = self.columns(stage)
            self._add(
                _jumps(self.by_stage[stage], {*columns[1:3]}, personal),
                shared,
                columns,
                points=stage,
            )
        self._add([*lists[-1], *held.guards], shared, (), slot=len(whole))
        self._add(held.modes, shared, (), slot=len(shared) - len(held.modes))
        self.shared, self._pass_count = shared, len(passes)
        self.depth = max(len(self.columns(k)) for k in sets)
        self.most_outputs = max(row[COUNT] for _, row in self._code)
        self.uses_endings = any(points >= len(self.parts) for points, _, _ in self._sums.values())
        self.uses_density = bool(find(roots, "density"))
        self.flat_limits = [
            [limit._replace(value=self._flat([limit.value])[0]) for limit in limits_of(part)]
            for part in self.parts
        ]

    def _add(self, roots: Sequence[Expr], shared: Sequence[Expr], columns: Sequence[Expr],
    kind: int = SUM,
             points: int = 0, slot: int = 0, asker: int = -1) -> None:  # fmt: skip
        code = (
            native.compiled(tuple(roots), tuple(shared), tuple(columns))
            if roots
            else native.compiled((), (), ())
        )
        self._code.append((code, [kind, points, code.address, 0, slot, len(roots), asker]))

    def calls(self, known: Known) -> Calls:
        constants = [code.constants(known) for code, _ in self._code]
        table = np.array([row for _, row in self._code], dtype=np.int64)
        table[:, START] = np.cumsum([0, *map(len, constants)])[:-1]
        sums, rates, guards, whole = np.split(
            table, self._pass_count + np.array([0, 2, 3]) * len(self.parts)
        )
        return Calls(sums, rates, guards, whole, np.concatenate(constants))

    def raise_failure(self) -> None:
        for code, _ in self._code:
            code.raise_failure()


def _jumps(roots: Sequence[Expr], traits: set[Expr], personal: set[Expr]) -> list[Expr]:
    """Expressions that change sign wherever a rate jumps along these traits."""
    found = []
    for node in find(roots, "lt", "le", "gt", "ge", "floor", "ceil", "round", "floordiv", "mod"):
        reads = set(walk([node])) & personal
        if reads and reads <= traits:
            a, b = node.args[0], node.args[-1]
            level = {"floor": a, "ceil": a, "round": a + 0.5, "floordiv": a / b, "mod": a / b}.get(
                node.op
            )
            found.append(a - b if level is None else call("sin", level * np.pi))
    return list(dict.fromkeys(found))
