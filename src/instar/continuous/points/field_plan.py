"""The order in which a structured model's sums are taken, and the compiled code of its rates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from instar.continuous.points.field import CALL, NO_ASKER, Calls, Field, Row
from instar.environment import inputs
from instar.errors import InputError
from instar.evaluation import native, switches
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import ONE, TIME, ZERO, Expr, call, find, fold, leaf, walk
from instar.lifecycle import flows
from instar.lifecycle.fates import LifeCycle
from instar.lifecycle.validity import Limit, immigration_limits, limits_of
from instar.model.model import Model


class _Sum(NamedTuple):
    points: int
    asker: int
    """The stage of `self`, or NO_ASKER."""
    weight: Expr


class _Code(NamedTuple):
    """A `CALL` that has no constants yet."""

    function: native.Native
    outputs: int
    points: int = 0
    slot: int = 0
    asker: int = NO_ASKER


def for_each_trait(values: Sequence[Expr], traits: int) -> list[Expr]:
    """With 0 for the traits that a stage lacks."""
    return [*values, *[ZERO] * (traits - len(values))]


class FieldPlan:
    """What the plans of all solvers share. A subclass lists the rates that it needs, passes them
    through `flat`, and gives them to `compile`. Parameter values play no part until `calls`."""

    holds_modes = True
    """Whether conditions that are the same for everyone are held fixed between switches."""

    def __init__(self, model: Model, cycle: LifeCycle, traits: int) -> None:
        self._model = model
        self._cycle = cycle
        self.traits = traits
        """Every point has room for this many."""
        self.first_pair = Row.FIRST + traits
        """The row of the first total that depends on `self`."""
        self.lives = list(cycle.lives.values())
        self.index = {name: stage for stage, name in enumerate(cycle.lives)}
        self.series = [*cycle.lives, *cycle.variables, *cycle.defines]
        self.lags: list[Expr] = []
        self._sums: dict[Expr, _Sum] = {}

    def series_values(self) -> list[Expr]:
        """An expression for each of the `series`."""
        counts = [leaf("count", name) for name in self._cycle.lives]
        variables = [leaf("variable", name) for name in self._cycle.variables]
        return [*counts, *variables, *self._cycle.defines.values()]

    def leavers_of(self, stage: int) -> int:
        """The set of those who are leaving a stage."""
        return len(self.lives) + stage

    def flat(self, roots: Sequence[Expr]) -> list[Expr]:
        """With a leaf in place of every sum and lag, each of which is noted."""
        roots = self._with_flows(roots)
        results = fold(roots, self._flat_node, opaque=("lag",))
        return [results[root] for root in roots]

    def _with_flows(self, roots: Sequence[Expr]) -> list[Expr]:
        """Without entries() and deaths()."""
        return flows.with_flows_as_sums(self._cycle.lives, roots)

    def _flat_node(self, node: Expr, args: list[Expr]) -> Expr:
        match node.op:
            case "count":
                return self._sum(self.index[node.value], ONE)
            case "total":
                return self._sum(self.index[node.value], args[0])
            case "ending":
                return self._sum(self.leavers_of(self.index[node.value]), args[0])
            case "density" if node.value[0] != node.value[1]:
                return self._density_elsewhere(*node.value)
            case _ if node.op == "input" or inputs.is_lagged_draw(self._model, node):
                return inputs.as_function_of_time(self._model, node)
            case "lag":
                if node not in self.lags:
                    self.lags.append(node)
                return leaf("lagged", self.lags.index(node))
        return Expr(node.op, args, node.value)

    def _sum(self, points: int, weight: Expr) -> Expr:
        selves = find([weight], "own")
        asker = self.index[selves[0].value[0]] if selves else NO_ASKER
        node = leaf("pair" if selves else "sum", (points, weight))
        self._sums[node] = _Sum(points, asker, weight)
        return node

    def _density_elsewhere(self, stage: str, asker: str) -> Expr:
        """That of another stage, at the point of it whose stretch holds the asker's trait."""
        trait, *others = self._cycle.lives[stage].traits
        if others:
            cause = f"density({stage}) has more than one trait"
            raise InputError(f"stages.{asker}", cause, "Use it only in its own stage.")
        width = leaf("width", stage)
        distance = call("abs", trait.leaf - leaf("own", (asker, trait.name)))
        return self._sum(self.index[stage], call("lt", distance, width / 2) / width)

    def columns(self, points: int) -> tuple[Expr, ...]:
        """The leaf that each `Row` of a set stands for."""
        stage = points % len(self.lives)
        life = self.lives[stage]
        traits = [trait.leaf for trait in life.traits]
        traits += [leaf("unused", position) for position in range(len(traits), self.traits)]
        pairs = [node for node, own in self._sums.items() if own.asker == stage]
        density = leaf("density", (life.name, life.name))
        return (leaf("unused", "weight"), density, leaf("width", life.name), *traits, *pairs)

    def _passes(self) -> list[list[Expr]]:
        """Sums that can be taken together, after those on which they depend."""
        depths: dict[Expr, int] = {}
        groups: dict[tuple[int, int, Expr | None], list[Expr]] = {}
        for node, own in self._sums.items():
            inner = [depths[needed] for needed in walk([own.weight]) if needed in depths]
            depths[node] = 1 + max(inner, default=0)
            alone = None if own.asker == NO_ASKER else node
            groups.setdefault((depths[node], own.points, alone), []).append(node)
        return [groups[key] for key in sorted(groups, key=lambda key: key[:2])]

    def compile(self, by_set: Sequence[Sequence[Expr]], whole: Sequence[Expr]) -> None:
        """Given the flat rates at the points of each set, and those of the whole population."""
        passes = self._passes()
        weights = [[self._sums[node].weight for node in group] for group in passes]
        roots = [root for rates in (*weights, *by_set, whole) for root in rates]
        columns = [self.columns(points) for points in range(len(by_set))]
        personal = {*find(roots, "own"), *(node for own in columns for node in own)}
        changing = self._shared_leaves(passes)
        # A flow of leavers is known only during a step, so no condition on it can be held.
        flows = {node for node, own in self._sums.items() if own.points >= len(self.lives)}
        held = switches.switched(roots, changing if self.holds_modes else (), personal | flows)
        smooth = dict(zip(roots, held.roots, strict=True))

        self.roots = roots
        modes = [leaf("mode", k) for k in range(len(held.modes))]
        selves = [leaf("unused", ("own", position)) for position in range(self.traits)]
        self.shared = (*changing, *modes, *selves)
        self.by_stage = [self._reading_traits(stage) for stage in range(len(self.lives))]
        self._sum_code = [
            self._summing(group[0], [smooth[weight] for weight in own])
            for group, own in zip(passes, weights, strict=True)
        ]
        self._rate_code = [
            self._at_points(points, [smooth[rate] for rate in rates])
            for points, rates in enumerate(by_set)
        ]
        jumps = [
            jumps_along(own, self._traits(stage), personal)
            for stage, own in enumerate(self.by_stage)
        ]
        self._guard_code = [self._at_points(stage, own) for stage, own in enumerate(jumps)]
        self.guards = [*held.guards, *(guard for own in jumps for guard in own)]
        """The switches of the whole population, and then the guards of each stage."""
        self._whole_code = _compiled([*(smooth[rate] for rate in whole), *held.guards], self.shared)
        self._mode_code = _compiled(held.modes, self.shared)._replace(slot=len(changing))
        self.switch_count = len(held.guards)
        self.depth = max(map(len, columns))
        self.most_outputs = max(code.outputs for code in self._all_code())

    def _shared_leaves(self, passes: list[list[Expr]]) -> tuple[Expr, ...]:
        """In the order of `Shared`, as far as the modes."""
        variables = [leaf("variable", name) for name in self._cycle.variables]
        lags = [leaf("lagged", k) for k in range(len(self.lags))]
        sums = [node for group in passes for node in group if node.op == "sum"]
        return (TIME, *variables, *lags, *sums)

    def _traits(self, stage: int) -> set[Expr]:
        return {trait.leaf for trait in self.lives[stage].traits}

    def _reading_traits(self, stage: int) -> list[Expr]:
        traits = self._traits(stage)
        return [root for root in self.roots if traits and traits.intersection(walk([root]))]

    def _at_points(self, points: int, rates: Sequence[Expr]) -> _Code:
        return _compiled(rates, self.shared, self.columns(points))._replace(points=points)

    def _summing(self, first: Expr, weights: Sequence[Expr]) -> _Code:
        """The code of the pass that begins with this sum."""
        points, asker, _ = self._sums[first]
        if asker == NO_ASKER:
            return self._at_points(points, weights)._replace(slot=self.shared.index(first))
        shared = list(self.shared)
        for position, trait in enumerate(self.lives[asker].traits):
            shared[position - self.traits] = leaf("own", trait.leaf.value)
        code = _compiled(weights, shared, self.columns(points))
        return code._replace(points=points, slot=self.columns(asker).index(first), asker=asker)

    def _all_code(self) -> list[_Code]:
        by_points = [*self._sum_code, *self._rate_code, *self._guard_code]
        return [*by_points, self._whole_code, self._mode_code]

    @property
    def uses_endings(self) -> bool:
        """Whether anything is summed over those who leave the end of a stage."""
        return any(own.points >= len(self.lives) for own in self._sums.values())

    def calls(self, known: Known) -> Calls:
        """The code, with the constants that follow from these parameters and tables."""
        every = self._all_code()
        constants = [code.function.constants(known) for code in every]
        table = np.zeros(len(every), CALL)
        table["address"] = [code.function.address for code in every]
        table["constants"] = np.cumsum([0, *map(len, constants[:-1])])
        for name in ("outputs", "points", "slot", "asker"):
            table[name] = [getattr(code, name) for code in every]
        lengths = [len(self._sum_code), len(self._rate_code), len(self._guard_code)]
        sums, rates, guards, (whole, modes) = np.split(table, np.cumsum(lengths))
        return Calls(sums, rates, guards, whole, modes, np.concatenate(constants))

    def empty_field(self, calls: Calls, room: int) -> Field:
        """With room for this many points in each set."""
        sets = len(self._rate_code)
        return Field(
            calls=calls,
            traits=self.traits,
            points=np.zeros((sets, self.depth, room)),
            used=np.zeros(sets, dtype=np.intp),
            shared=np.zeros(len(self.shared)),
            out=np.zeros((self.most_outputs, room)),
            whole=np.zeros((self.most_outputs, 1)),
        )

    def raise_failure(self) -> None:
        """Raise what a user's Python function raised, if it did."""
        for code in self._all_code():
            code.function.raise_failure()

    def broken_limits(self, field: Field, known: Known) -> Iterator[tuple[Limit, float]]:
        """The impossible rates in a field whose sums have been taken, each with a value of it."""
        shared = dict(zip(self.shared, field.shared, strict=True))
        for stage, life in enumerate(self.lives):
            points = field.points[stage, :, : field.used[stage]]
            occupied = points[:, points[Row.WEIGHT] > 0]
            limits = immigration_limits(life)
            if occupied.size:
                limits += limits_of(life)
                # A trait may grow at any rate that is a number.
                limits += [
                    Limit(f"stages.{life.name}.growth.{trait.name}", trait.growth, least=-np.inf)
                    for trait in life.state
                ]
            given = shared | dict(zip(self.columns(stage), occupied, strict=False))
            for limit in limits:
                program = Program(self.flat([limit.value]), known)
                if not all(np.isfinite(given[node]).all() for node in program.needs):
                    continue  # the fault lies further back
                values = np.ravel(program(given)[0])
                broken = values[~limit.holds(values)]
                if len(broken):
                    yield limit, float(broken[0])


def _compiled(roots: Sequence[Expr], shared: Sequence[Expr], columns: Sequence[Expr] = ()) -> _Code:
    if not roots:
        return _Code(native.compiled((), (), ()), 0)
    return _Code(native.compiled(tuple(roots), tuple(shared), tuple(columns)), len(roots))


def jumps_along(roots: Sequence[Expr], traits: set[Expr], personal: set[Expr]) -> list[Expr]:
    """Expressions that change sign wherever a rate jumps along these traits."""
    found = []
    for node in find(roots, "lt", "le", "gt", "ge", "floor", "ceil", "round", "floordiv", "mod"):
        reads = personal.intersection(walk([node]))
        if reads and reads <= traits:
            found.append(_sign_of_jump(node))
    return list(dict.fromkeys(found))


def _sign_of_jump(node: Expr) -> Expr:
    """Rounding jumps at every whole number, and sin(pi x) changes sign at each of those."""
    first = node.args[0]
    match node.op:
        case "floor" | "ceil":
            return call("sin", first * np.pi)
        case "round":
            return call("sin", (first + 0.5) * np.pi)
        case "floordiv" | "mod":
            return call("sin", first / node.args[1] * np.pi)
    return first - node.args[1]
