"""Random runs of an integral projection model: on a mesh, or as individuals with sizes of their
own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats, Ints, accumulate
from instar.discrete.kernels.mesh_transitions import (
    MeshTransitions,
    arrival_law,
    constant_evaluator,
)
from instar.discrete.projection.transitions import Term
from instar.discrete.stepping.stepper import Stepper, initial_vector
from instar.discrete.stochastic.replicates import input_stretches, whole_numbers
from instar.environment import laws
from instar.environment.weather import Climate, Weather, generator
from instar.errors import ComputationError, InputError, Notice
from instar.evaluation.evaluate import Known, Program, constant
from instar.evaluation.operations import Value
from instar.expressions.trees import ONE, TIME, Expr, find, fold, leaf
from instar.numerics.sampling import Outcome, Watch

MOST_INDIVIDUALS = 20_000_000
People = dict[str, Any]
"""One stage: `replicate`, `slot` (the age's position), `number` (1 with a state), and each
trait."""


class MeshReplicates:
    """Expected numbers on a mesh, in a random environment."""

    width = 8

    def __init__(self, stepper: Stepper, shown: list[int], watch: Watch, seed: int) -> None:
        self.stepper, self._shown, self._watch, self._seed = stepper, shown, watch, seed
        self._climate, self.notices = Climate(stepper.model), list[Notice]()

    def _weather(self, index: int, width: int) -> dict[Expr, Floats]:
        weather = Weather(self._climate, self._seed, index, width)
        stretches = [given for _, given in input_stretches(self.stepper, weather, self._shown[-1])]
        return {node: np.vstack([given[node] for given in stretches]) for node in stretches[0]}

    def _outcome(self, rows: Floats, stages: int) -> Outcome:
        """From all the series, by step and replicate."""
        totals = rows[:, :stages][:, self._watch.counted].sum(axis=1)
        gone = totals <= self._watch.threshold
        values = np.concatenate(
            [totals[:, None], rows[:, : None if self._watch.series else 0]], axis=1
        )
        times = np.where(gone.any(axis=0), gone.argmax(axis=0) * self.stepper.model.step, np.inf)
        return Outcome(values[self._shown], times, totals.min(axis=0))

    def run(self, index: int, width: int) -> Outcome:
        stepper = Stepper(self.stepper.transitions)
        model, weather, start = (
            stepper.model,
            self._weather(index, width),
            initial_vector(stepper.transitions),
        )
        rows = np.full(
            (
                self._shown[-1] + 1,
                len(model.stages) + len(model.variables) + len(stepper.defines),
                width,
            ),
            np.inf,
        )
        for r in range(width):
            for step, census in enumerate(
                stepper.run(self._shown[-1], start, {n: v[:, r] for n, v in weather.items()})
            ):
                rows[step, :, r] = np.concatenate(
                    [stepper.layout.totals(census.vector), census.variables, census.defines]
                )
        return self._outcome(rows, len(model.stages))


class AgentReplicates(MeshReplicates):
    """The individuals of all the replicates in a block are held in one set of arrays."""

    width = 64

    def run(self, index: int, width: int) -> Outcome:
        stepper, model = self.stepper, self.stepper.model
        world, weather = (
            _World(stepper, generator(self._seed, index, "individuals"), width),
            self._weather(index, width),
        )
        after = stepper.prompt(
            [
                *(
                    stepper.transitions.scope.bind(v.update)
                    for v in model.variables.values()
                    if v.update
                ),
                *stepper.defines.values(),
            ]
        )
        lags = [node for node in stepper.lags if node not in weather]
        variables = [np.full(width, constant(model, v.initial)) for v in model.variables.values()]
        rows, stopped = [], np.zeros(width, dtype=bool)
        past: dict[Expr, list[Floats]] = {node: [] for node in lags}
        for step in range(self._shown[-1] + 1):
            world.known = {node: values[step] for node, values in weather.items()}
            world.known |= dict(
                zip((leaf("variable", name) for name in model.variables), variables, strict=True)
            )
            world.known |= {
                leaf(op, name): np.zeros(width)
                for op in ("entries", "deaths")
                for name in model.stages
            }
            world.time = step * model.step
            for node in lags:
                world.known[node] = (
                    past[node][max(step - stepper.lags[node], 0)]
                    if step
                    else world.whole([node.args[0]])[0]
                )
            counts = [world.count(name) for name in model.stages]
            stopped |= (
                sum(
                    c
                    for c, name in zip(counts, model.stages, strict=True)
                    if model.stages[name].state
                )
                > self._watch.ceiling
            )
            following = world.step(~stopped)
            values = world.whole([*after, *(node.args[0] for node in lags)])
            rows.append(
                np.where(
                    stopped, np.inf, [*counts, *variables, *values[len(variables) : len(after)]]
                )
            )
            for node, value in zip(lags, values[len(after) :], strict=True):
                past[node].append(value)
            world.people, variables = following, values[: len(variables)]
        return self._outcome(np.array(rows), len(model.stages))


class _World:
    def __init__(self, stepper: Stepper, stream: np.random.Generator, width: int) -> None:
        assert isinstance(stepper.transitions, MeshTransitions)
        self.stepper, self.transitions, self.stream, self.width = (
            stepper,
            stepper.transitions,
            stream,
            width,
        )
        self.layout, self.stages = self.transitions.by_age, self.transitions.stages
        self.fixed = {
            node: value
            for node, value in self.transitions.fixed.items()
            if node.op in ("parameter", "array")
        }
        self.known: dict[Expr, Floats] = {}
        self.time = 0.0
        self._arriving: dict[str, list[People]] = {name: [] for name in self.stages}
        self.people: dict[str, People] = {}
        for name, stage in self.stages.items():
            for group in stage.initial:
                self._found(name, group)
        self.people = self._gathered()

    def _found(self, name: str, group: Any) -> None:
        transitions, everyone = self.transitions, np.arange(self.width)
        (amount,) = constant_evaluator(transitions.fixed)(
            [transitions.scope.bind(group.amount, name)], None
        )
        if not group.is_density:
            self._enter(
                name, group.arrival, whole_numbers(np.full(self.width, amount), self.stream)
            )
            return
        expected = amount * transitions.layout.volumes(name)
        numbers = self.stream.multinomial(
            whole_numbers(np.full(self.width, expected.sum()), self.stream).astype(np.int64),
            expected / (expected.sum() or 1),
        )
        replicate, cell = np.nonzero(numbers)
        copies = (
            numbers[replicate, cell]
            if self.stages[name].state
            else np.ones(len(cell), dtype=np.intp)
        )
        people = {
            "replicate": everyone[replicate],
            "slot": cell // transitions.layout.cells(name),
            "number": numbers[replicate, cell] / copies,
        }
        people |= {
            trait: transitions.fixed[leaf("trait", (name, trait))][cell]
            for trait in self.stages[name].state
        }
        self._arriving[name].append(
            {key: np.repeat(values, copies) for key, values in people.items()}
        )

    def _enter(self, name: str, arrival: Mapping[str, Expr], numbers: Floats) -> None:
        """Founders or immigrants: so many in each replicate."""
        options = self.transitions.entering_ages(name, arrival)
        shares = np.array(Program([share for _, share in options], self.fixed)({}))
        parents = {"replicate": np.arange(self.width)}
        for (row, _), counts in zip(
            options, self.stream.multinomial(numbers.astype(np.int64), shares).T, strict=True
        ):
            state = self.transitions.arrival_state(None, name, arrival, carries=False)
            self._send(
                None, parents, name, np.full(self.width, row), counts * 1.0, state, f"stages.{name}"
            )

    def _gathered(self) -> dict[str, People]:
        found = {}
        for name, groups in self._arriving.items():
            keys = {"replicate": np.intp, "slot": np.intp, "number": float} | dict.fromkeys(
                self.stages[name].state, float
            )
            people = {
                key: np.concatenate([np.zeros(0, kind), *(group[key] for group in groups)])
                for key, kind in keys.items()
            }
            if not self.stages[name].state:
                ages = int(self.layout.sizes[self.layout.position[name]])
                sums = accumulate(
                    people["replicate"] * ages + people["slot"], people["number"], self.width * ages
                )
                people = dict(
                    zip(keys, (*np.divmod(np.flatnonzero(sums), ages), sums[sums > 0]), strict=True)
                )
            found[name], self._arriving[name] = people, []
        return found

    def count(self, name: str) -> Floats:
        return accumulate(self.people[name]["replicate"], self.people[name]["number"], self.width)

    def whole(self, roots: Sequence[Expr]) -> list[Floats]:
        return [
            value + np.zeros(self.width)
            for value in self.values(roots, None, {"replicate": np.arange(self.width)})
        ]

    def _trait(self, name: str, trait: str, people: People) -> Floats:
        ages = self.layout.ages.get(name)
        return (
            people[trait]
            if trait in self.stages[name].state or ages is None
            else ages[people["slot"]] / (1 if trait == "age" else len(ages))
        )

    def values(
        self, roots: Sequence[Expr], stage: str | None, people: People, extra: Known | None = None
    ) -> list[Value]:
        """For these individuals of a stage."""
        given, replicate = {TIME: np.float64(self.time), **(extra or {})}, people["replicate"]

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "density":
                raise InputError(
                    f"stages.{stage}",
                    "single individuals have no density",
                    "Use total() with self, or --no-individuals.",
                )
            if node.op in ("count", "total"):
                given[found := leaf("sum", node)] = self._total(node, stage, people)
                return found
            if node in self.known:
                given[node] = self.known[node][replicate]
            elif node.op == "trait":
                given[node] = self._trait(node.value[0], node.value[1], people)
            return Expr(node.op, args, node.value) if args else node

        roots = self.stepper.prompt(roots)
        flat = fold(roots, visit, opaque=("total", "lag"))
        return Program([flat[root] for root in roots], {**self.fixed, **given})({})

    def _total(self, node: Expr, stage: str | None, askers: People) -> Floats:
        others, weight = self.people[node.value], node.args[0] if node.args else ONE
        if not (selves := find([weight], "own")):
            (values,) = self.values([weight], node.value, others)
            return accumulate(others["replicate"], values * others["number"], self.width)[
                askers["replicate"]
            ]
        found = np.zeros(len(askers["replicate"]))
        for r in np.unique(askers["replicate"]):
            own, theirs = askers["replicate"] == r, _some(others, others["replicate"] == r)
            extra = {
                n: self._trait(n.value[0], n.value[1], _some(askers, own))[:, None] for n in selves
            }
            found[own] = (
                self.values([weight], node.value, theirs, extra)[0] * theirs["number"]
            ).sum(axis=-1)
        return found

    def _drawn(
        self, value: Expr, stage: str | None, parents: People, target: str, trait: str, place: str
    ) -> Floats:
        low, high = self.stages[target].state[trait]
        shares = self.stream.random(len(parents["replicate"]))
        if value.op == "draw" and value.value[0] == "pdf":
            points = low + (high - low) * (np.arange(400) + 0.5) / 400
            sums = np.cumsum(
                self.values(value.args, stage, parents, {leaf("new", trait): points[:, None]})[0]
                + 0 * shares,
                axis=0,
            )
            return (
                low
                + (high - low)
                * ((sums < shares * sums[-1]).sum(axis=0) + self.stream.random(len(shares)))
                / 400
            )
        law, _ = arrival_law(place, value, lambda roots: self.values(roots, stage, parents))
        if isinstance(law, laws.Points):
            values, cuts = (np.array([x + 0 * shares for x in own]) for own in law)
            return np.take_along_axis(
                values, (np.cumsum(cuts, axis=0)[:-1] <= shares).sum(axis=0)[None], 0
            )[0]
        if self.stages[target].eviction == "truncate":
            shares = law.cdf(low) + shares * (law.cdf(high) - law.cdf(low))
        return law.ppf(shares)

    def _send(
        self,
        stage: str | None,
        parents: People,
        target: str,
        rows: Ints,
        numbers: Floats,
        arrival: Sequence[Expr],
        place: str,
    ) -> Floats:
        """Gives the arrivals by replicate."""
        state = self.stages[target].state
        if state and numbers.sum() > MOST_INDIVIDUALS:
            raise ComputationError(
                f"{place} at t = {self.time:g}",
                f"over {MOST_INDIVIDUALS:,} individuals arrive",
                "Use --no-individuals.",
            )
        picked = (
            np.repeat(np.arange(len(numbers)), numbers.astype(np.intp))
            if state
            else np.flatnonzero(numbers)
        )
        people = {"replicate": parents["replicate"][picked],
        "slot": rows[picked] - self.layout.span(target).start,
                  "number": np.ones(len(picked)) if state else numbers[picked]}  # fmt: skip
        kept = np.ones(len(picked), dtype=bool)
        for (trait, ends), value in zip(
            state.items(), arrival if len(picked) else (), strict=False
        ):
            drawn = self._drawn(value, stage, _some(parents, picked), target, trait, place)
            people[trait] = np.clip(drawn, *ends)
            kept &= (people[trait] == drawn) | (self.stages[target].eviction != "lose")
        if len(picked):
            self._arriving[target].append(people := _some(people, kept))
        return accumulate(people["replicate"], people["number"], self.width)

    def step(self, going: Any) -> dict[str, People]:
        for name, stage in self.stages.items():
            people = _some(self.people[name], going[self.people[name]["replicate"]])
            self.known[leaf("deaths", name)] += self.count(name)
            terms = [term for term in self.transitions.terms if term.origin == name]
            left, room = people["number"], 1.0
            for event in (*stage.events, "") if len(left) else ():
                own, parents, movers, share = (
                    [t for t in terms if t.event == event],
                    people["number"],
                    left,
                    room,
                )
                chance: Any = 1.0
                if event:
                    (chance,) = self.values(
                        [self.transitions.scope.bind(stage.events[event].rate, name)], name, people
                    )
                    parents = movers = self._binomial(left, chance, room, f"stages.{name}")
                    left, room, share = left - parents, room - chance, 1.0
                for term, rate in zip(
                    own, self.values([term.rate for term in own], name, people), strict=True
                ):
                    movers, share = self._outcome(
                        term,
                        people,
                        np.nan_to_num(rate / np.maximum(chance, 1e-300), nan=-1),
                        parents,
                        movers,
                        share,
                    )
            if stage.immigration is not None:
                (rate,) = self.whole([self.transitions.scope.bind(stage.immigration.rate)])
                self._enter(
                    name,
                    stage.immigration.arrival,
                    numbers := self.stream.poisson(rate * going) * 1.0,
                )
                self.known[leaf("entries", name)] += numbers
        return self._gathered()

    def _binomial(self, numbers: Floats, chance: Value, room: Value, place: str) -> Floats:
        if np.any((chance < -1e-9) | (chance > room + 0.0101)):
            raise InputError(
                f"{place} at t = {self.time:g}",
                "its chances are negative or add up to over 1",
                "Check them for every size.",
            )
        return (
            self.stream.binomial(
                np.minimum(numbers, 9e18).astype(np.int64),
                np.clip(chance / np.maximum(room, 1e-300), 0, 1),
            )
            * 1.0
        )

    def _outcome(
        self, term: Term, people: People, rate: Value, parents: Floats, movers: Floats, share: Value
    ) -> tuple[Floats, Value]:
        rows = np.full(int(self.layout.sizes[self.layout.position[term.origin]]), -1)
        rows[term.picked] = term.rows
        rows = rows[people["slot"]]
        rate, litter = np.where(rows >= 0, rate, 0.0), term.flow.litter if term.flow else "poisson"
        if np.any(rate < -1e-9):
            raise InputError(
                f"{term.place} at t = {self.time:g}",
                "it is negative or not a number",
                "Check it for every size.",
            )
        if term.part == "survival":
            numbers = self._binomial(movers, rate, share, term.place)
            movers, share = movers - numbers, share - rate
        elif litter in ("bernoulli", "exact"):
            numbers = parents * np.floor(rate) + self._binomial(parents, rate % 1, 1, term.place)
        else:
            if term.flow and term.flow.dispersion:
                (k,) = self.values(
                    [self.transitions.scope.bind(term.flow.dispersion, term.origin)],
                    term.origin,
                    people,
                )
                parents = self.stream.gamma(parents * k) / k
            numbers = self.stream.poisson(np.clip(parents * rate, 0, 9e18)) * 1.0
        arrived = self._send(
            term.origin, people, term.target, rows, numbers, term.arrival, term.place
        )
        self.known[leaf("deaths", term.origin)] -= arrived * (term.part == "survival")
        self.known[leaf("entries", term.target)] += arrived * (
            term.part != "survival" or term.target != term.origin
        )
        return movers, share


def _some(people: People, which: Any) -> People:
    return {key: values[which] for key, values in people.items()}
