"""The individuals of an integral projection model, each with traits of its own.

In a step each meets one of its stage's chances or dies, and every arrival draws its traits from the
kernel by inversion. Stages without traits are held as counts by age.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints, accumulate
from instar.discrete.kernels import quadrature
from instar.discrete.kernels.arrival import arrival_law, is_pdf
from instar.discrete.projection.transitions import Term
from instar.discrete.stepping.stepper import FLOWS, Stepper, initial_vector
from instar.discrete.stochastic.replicates import whole_numbers
from instar.environment import laws
from instar.errors import ComputationError, InputError
from instar.evaluation.evaluate import Known, Program, evaluate
from instar.evaluation.operations import Value
from instar.expressions.trees import ONE, TIME, Expr, find, fold, leaf
from instar.lifecycle.fates import Fate, Life, Litter, Outcome, Trait, Trigger
from instar.lifecycle.validity import Limit, refuse_broken

MOST_ARRIVALS = 20_000_000
_LARGEST_COUNT = 9e18
"""NumPy draws whole numbers as 64-bit integers."""
_PDF_CELLS = 400
_PDF_BATCH = 2_000
"""A pdf() is tabulated for this many individuals at a time, which bounds the memory."""


class People(NamedTuple):
    """Rows of one stage. With traits a row is one individual; without, all those of one age."""

    replicate: Ints
    age_class: Ints
    number: Floats
    traits: dict[str, Floats]

    def some(self, which: Any) -> People:
        traits = {name: values[which] for name, values in self.traits.items()}
        return People(self.replicate[which], self.age_class[which], self.number[which], traits)


class Population:
    """A block of replicates."""

    def __init__(self, stepper: Stepper, stream: np.random.Generator, width: int) -> None:
        self._stepper = stepper
        self._transitions = transitions = stepper.transitions
        self._stream = stream
        self._width = width
        self._fixed = {n: x for n, x in transitions.fixed.items() if n.op in ("parameter", "array")}
        self._outside = People(np.arange(width), np.zeros(width, np.intp), np.ones(width), {})
        """A row for each replicate, which stands for the whole of it."""
        self._terms: dict[int, list[Term]] = {}
        for term in transitions.terms:
            self._terms.setdefault(id(term.outcome), []).append(term)
        self._unshared: dict[str, tuple[Floats, Value]] = {}
        """By shared litter: each parent's newborns still without a level, and the shares left."""
        self.lives = transitions.lives
        self.scale = np.ones(width)
        """The individuals that each stands for: above 1 in a sample, and infinite once stopped."""
        self._arriving: dict[str, list[People]] = {name: [] for name in self.lives}
        self.begin(0.0, {})
        initial_vector(transitions)  # refuses impossible founders
        for life in self.lives.values():
            for founders in life.founders:
                count = np.full(width, evaluate(founders.amount, self._fixed))
                self._enter(founders, whole_numbers(count, stream))
            for density in life.densities:
                self._scatter(life, density)
        self.people = self._gathered()

    def begin(self, time: float, known: dict[Expr, Floats]) -> None:
        """Start a step, given the inputs and variables of each replicate."""
        self.time = time
        flows = {leaf(op, name): np.zeros(self._width) for op in FLOWS for name in self.lives}
        self.known = known | flows
        self.expects_immigrants = np.zeros(self._width, dtype=bool)

    def count(self, stage: str) -> Floats:
        return self._by_replicate(self.people[stage])

    def _by_replicate(self, people: People, weight: Value = 1.0) -> Floats:
        return accumulate(people.replicate, weight * people.number, self._width)

    def thin(self, kept: Floats) -> None:
        """Keep each individual with its replicate's chance."""
        for name, people in self.people.items():
            number = self._binomial(people.number, kept[people.replicate])
            self.people[name] = people._replace(number=number).some(number > 0)
        with np.errstate(divide="ignore", over="ignore"):
            self.scale = self.scale / kept

    # Rates

    def overall(self, roots: Sequence[Expr]) -> list[Floats]:
        """Population-level expressions, by replicate."""
        return [value + np.zeros(self._width) for value in self._values(roots, self._outside)]

    def _values(
        self, roots: Sequence[Expr], people: People, extra: Known | None = None
    ) -> list[Value]:
        given = {TIME: np.float64(self.time), **(extra or {})}

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op in ("count", "total"):
                given[summed := leaf("sum", node)] = self._total(node, people)
                return summed
            if node in self.known:
                given[node] = self.known[node][people.replicate]
            elif node.op == "trait":
                given[node] = self._trait(node, people)
            elif node.op == "density":
                given[node] = self._density(node, people)
            return Expr(node.op, args, node.value) if args else node

        roots = self._stepper.prompt(roots)
        flat = fold(roots, visit, opaque=("total", "lag"))
        return Program([flat[root] for root in roots], {**self._fixed, **given})({})

    def _trait(self, node: Expr, people: People) -> Floats:
        stage, trait = node.value
        if trait in people.traits:
            return people.traits[trait]
        ages = self._transitions.by_age.ages[stage]
        return ages[people.age_class] / (1 if trait == "age" else len(ages))

    def _total(self, node: Expr, askers: People) -> Floats:
        others, weight = self.people[node.value], node.args[0] if node.args else ONE
        selves = find([weight], "own")
        if not selves:
            return self._by_replicate(others, self._values([weight], others)[0])[askers.replicate]
        found = np.zeros(len(askers.replicate))
        for r in np.unique(askers.replicate):
            asking, theirs = askers.replicate == r, others.some(others.replicate == r)
            extra = {own: self._trait(own, askers.some(asking))[:, None] for own in selves}
            found[asking] = (self._values([weight], theirs, extra)[0] * theirs.number).sum(axis=-1)
        return found

    def _density(self, node: Expr, askers: People) -> Floats:
        stage, asking = node.value
        if self.lives[stage].state:
            cause = f"density({stage}) has no meaning for single individuals"
            raise InputError(
                f"stages.{asking}", cause, "Use total() with self, or --no-individuals."
            )
        same_age = Expr("eq", [leaf("trait", (stage, "age")), leaf("own", (asking, "age"))])
        return self._total(Expr("total", [same_age], stage), askers)

    def _check(self, limits: Sequence[Limit], people: People) -> None:
        values = self._values([limit.value for limit in limits], people)
        refuse_broken([limit.with_rounding for limit in limits], values, f" at t = {self.time:g}")

    # Fates

    def step(self, checked: bool) -> dict[str, People]:
        """Draw everyone's fate, and count the flows. Gives the next census."""
        limits = self._stepper.limits if checked else []
        for name, life in self.lives.items():
            people = self.people[name]
            if len(people.number):
                self._check([limit for limit in limits if limit.stage == name], people)
                self.known[leaf("deaths", name)] += self.count(name)
                self._meet_fates(life, people)
        going = self._outside.some(self.scale < np.inf)
        self._check([limit for limit in limits if limit.stage is None], going)
        for immigrants in self._transitions.immigrants:
            (mean,) = self.overall([immigrants.amount])
            self.expects_immigrants |= mean != 0
            self._enter(immigrants, self._poisson(mean / self.scale))
        return self._gathered()

    def _meet_fates(self, life: Life, people: People) -> None:
        undecided, room = people.number, 1.0
        chances = self._values([fate.rate for fate in life.fates], people)
        self._unshared.clear()
        for fate, chance in zip(life.fates, chances, strict=True):
            parents = people.number
            if fate.trigger is Trigger.CHANCE:
                parents = self._binomial(undecided, chance, room)
                undecided = undecided - parents
                room = room - chance
            if parents.any():
                self._draw_outcomes(life, fate, people._replace(number=parents).some(parents > 0))

    def _draw_outcomes(self, life: Life, fate: Fate, parents: People) -> None:
        movers, room = parents.number, 1.0
        for outcome in fate.outcomes:
            rates = [outcome.amount * outcome.applies, outcome.dispersion]
            amount, dispersion = self._values(rates, parents)
            if outcome.is_part:
                numbers = self._part_of_litters(outcome, parents, dispersion)
            elif outcome.is_birth:
                numbers = self._litters(outcome.litter, parents.number, amount, dispersion)
            else:
                numbers = self._binomial(movers, amount, room)
                movers = movers - numbers
                room = room - amount
            options = []
            for term in self._terms[id(outcome)]:
                rows = np.full(self._transitions.by_age.size_of(life.name), -1)
                rows[term.picked] = term.rows
                options.append((rows[parents.age_class], term.share))
            arrived = self._share_out(outcome, parents._replace(number=numbers), options)
            if not outcome.is_birth:
                self.known[leaf("deaths", life.name)] -= arrived

    def _part_of_litters(self, part: Outcome, parents: People, dispersion: Value) -> Floats:
        whole, share = self._values([part.whole, part.share], parents)
        if part.part_of not in self._unshared:
            litters = self._litters(part.litter, parents.number, whole, dispersion)
            self._unshared[part.part_of] = litters, np.float64(1)
        left, room = self._unshared[part.part_of]
        numbers = self._binomial(left, share, room)
        self._unshared[part.part_of] = left - numbers, room - share
        return numbers

    def _binomial(self, numbers: Floats, chance: Value, room: Value = 1.0) -> Floats:
        """The next part of a multinomial draw, when the chances not yet used add up to `room`."""
        share = np.clip(np.nan_to_num(chance / np.maximum(room, 1e-300)), 0, 1)
        if np.all(share == 1):
            return numbers
        return (
            self._stream.binomial(np.minimum(numbers, _LARGEST_COUNT).astype(np.int64), share) * 1.0
        )

    def _poisson(self, mean: Floats) -> Floats:
        return self._stream.poisson(np.clip(np.nan_to_num(mean), 0, _LARGEST_COUNT)) * 1.0

    def _litters(self, litter: Litter, parents: Floats, mean: Value, dispersion: Value) -> Floats:
        mean = np.maximum(np.nan_to_num(mean), 0)
        if litter is Litter.POISSON:
            return self._poisson(parents * mean)
        if litter is Litter.DISPERSED:
            return self._poisson(self._stream.gamma(parents * dispersion) / dispersion * mean)
        return parents * np.floor(mean) + self._binomial(parents, mean % 1)

    # Arrivals

    def _enter(self, newcomers: Outcome, numbers: Floats) -> None:
        """Founders or immigrants: so many in each replicate."""
        options = [
            (np.full(self._width, row), share)
            for row, share in self._transitions.entering_ages(newcomers)
        ]
        self._share_out(newcomers, self._outside._replace(number=numbers), options)

    def _share_out(
        self, outcome: Outcome, sources: People, options: list[tuple[Ints, Expr]]
    ) -> Floats:
        """Send each source's number to the classes of its options. Gives how many arrive."""
        left, room, arrived = sources.number, 1.0, np.zeros(self._width)
        first_row = self._transitions.by_age.span(outcome.target).start
        shares = self._values([share for _, share in options], sources)
        for (rows, _), share in zip(options, shares, strict=True):
            numbers = self._binomial(left, share, room)
            left = left - numbers
            room = room - share
            sending = (numbers > 0) & (rows >= 0)
            if sending.any():
                own = sources._replace(number=numbers).some(sending)
                people = self._landed(outcome, own, rows[sending] - first_row)
                self._arriving[outcome.target].append(people)
                arrived += self._by_replicate(people)
        if outcome.is_entry:
            self.known[leaf("entries", outcome.target)] += arrived
        return arrived

    def _landed(self, outcome: Outcome, sources: People, age_class: Ints) -> People:
        target = self.lives[outcome.target]
        if not target.state:
            return People(sources.replicate, age_class, sources.number, {})
        if sources.number.sum() > MOST_ARRIVALS:
            place = f"{outcome.place} at t = {self.time:g}"
            cause = f"over {MOST_ARRIVALS:,} individuals arrive"
            raise ComputationError(place, cause, "Use --no-individuals.")
        source_of = np.repeat(np.arange(len(age_class)), sources.number.astype(np.intp))
        parents = sources.some(source_of)
        traits: dict[str, Floats] = {}
        inside = np.ones(len(source_of), dtype=bool)
        for trait, value in zip(target.state, self._transitions.state_of(outcome), strict=True):
            place = f"{outcome.place}.{trait.name}"
            earlier = {leaf("new", name): values for name, values in traits.items()}
            drawn = self._drawn(place, value, parents, trait, target.eviction, earlier)
            traits[trait.name] = np.clip(drawn, trait.low.value, trait.high.value)
            slack = quadrature.EDGE_SLACK * (trait.high.value - trait.low.value)
            inside &= np.abs(traits[trait.name] - drawn) <= slack
        people = People(parents.replicate, age_class[source_of], np.ones(len(inside)), traits)
        return people.some(inside) if target.eviction == "lose" else people

    def _drawn(
        self, place: str, value: Expr, parents: People, trait: Trait, eviction: str, earlier: Known
    ) -> Floats:
        """`earlier` has the new values of the traits before this one."""
        count = len(parents.number)
        if is_pdf(value):
            parts = []
            for batch in (slice(i, i + _PDF_BATCH) for i in range(0, count, _PDF_BATCH)):
                own = {key: values[batch] for key, values in earlier.items()}
                parts.append(
                    self._from_pdf(place, value, parents.some(batch), trait, eviction, own)
                )
            return np.concatenate(parts)
        quantiles = self._stream.random(count)
        law, _ = arrival_law(place, value, lambda roots: self._values(roots, parents, earlier))
        if isinstance(law, laws.Points):
            values, weights = (np.array([x + np.zeros(count) for x in own]) for own in law)
            chosen = (np.cumsum(weights, axis=0)[:-1] <= quantiles).sum(axis=0)
            return values[chosen, np.arange(count)]
        if eviction == "truncate":
            below = law.cdf(trait.low.value)
            quantiles = below + quantiles * (law.cdf(trait.high.value) - below)
        return law.ppf(quantiles)

    def _from_pdf(
        self, place: str, value: Expr, parents: People, trait: Trait, eviction: str, earlier: Known
    ) -> Floats:
        """Evenly within a cell of a fine table. Whoever falls beyond the table is evicted."""
        mesh = quadrature.midpoint_mesh(trait.low.value, trait.high.value, _PDF_CELLS)

        def density(points: Floats) -> Floats:
            new = {**earlier, leaf("new", trait.name): points[:, None]}
            return self._values(value.args, parents, new)[0] + np.zeros((len(points), 1))

        below = np.cumsum(quadrature.sampled(place, density, mesh, eviction).shares, axis=0)
        cell = (below < self._stream.random(len(parents.number))).sum(axis=0)
        return mesh.low + mesh.gap * (cell + self._stream.random(len(cell)))

    def _scatter(self, life: Life, density: Expr) -> None:
        """Founders that are given as a density start at the nodes of the mesh."""
        layout, fixed = self._transitions.layout, self._transitions.fixed
        expected = evaluate(density, fixed) * layout.volumes(life.name)
        totals = whole_numbers(np.full(self._width, expected.sum()), self._stream)
        numbers = self._stream.multinomial(
            totals.astype(np.int64), expected / (expected.sum() or 1)
        )
        replicate, node = np.nonzero(numbers)
        per_age = len(expected) // self._transitions.by_age.size_of(life.name)
        traits = {trait.name: fixed[trait.leaf][node] for trait in life.state}
        people = People(replicate, node // per_age, numbers[replicate, node] * 1.0, traits)
        if life.state:
            people = people.some(np.repeat(np.arange(len(node)), numbers[replicate, node]))
            people = people._replace(number=np.ones(len(people.number)))
        self._arriving[life.name].append(people)

    def _gathered(self) -> dict[str, People]:
        found = {name: self._joined(self.lives[name], own) for name, own in self._arriving.items()}
        self._arriving = {name: [] for name in self.lives}
        return found

    def _joined(self, life: Life, groups: list[People]) -> People:
        nobody = self._outside.some(slice(0))
        groups = [nobody._replace(traits={t.name: np.zeros(0) for t in life.state}), *groups]
        replicate = np.concatenate([group.replicate for group in groups])
        age_class = np.concatenate([group.age_class for group in groups])
        number = np.concatenate([group.number for group in groups])
        if life.state:
            traits = {
                t.name: np.concatenate([g.traits[t.name] for g in groups]) for t in life.state
            }
            return People(replicate, age_class, number, traits)
        ages = self._transitions.by_age.size_of(life.name)
        sums = accumulate(replicate * ages + age_class, number, self._width * ages)
        replicate, age_class = np.divmod(np.flatnonzero(sums), ages)
        return People(replicate, age_class, sums[sums > 0], {})
