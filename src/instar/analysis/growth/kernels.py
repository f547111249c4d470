"""`analyze` for integral projection models: the discrete analysis, on a mesh that is fine
enough."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from instar.analysis.growth.matrices import DiscreteAnalysis
from instar.analysis.levels.tables import with_means
from instar.analysis.result import flattened, quantity
from instar.arrays import Floats
from instar.backends import DEFAULT_RTOL
from instar.discrete.demography import kernel_decline, sensitivity
from instar.discrete.demography.structure import periodic_notice
from instar.discrete.kernels.mesh_choice import MeshChoice
from instar.discrete.kernels.mesh_transitions import MeshLayout, MeshTransitions, eviction_notices
from instar.discrete.projection.matrix import SteadyRates
from instar.discrete.projection.transitions import Transitions, transitions_of
from instar.discrete.stepping.movement import KernelMovement
from instar.discrete.stepping.stepper import initial_vector
from instar.errors import InputError, Notice, Undefined
from instar.expressions.trees import leaf
from instar.lifecycle.long_run.rarity import rare_in_average_year
from instar.model.model import Model
from instar.numerics.linear.operators import DENSE_ALGEBRA
from instar.numerics.linear.spectrum import require_dense
from instar.numerics.tolerances import TINY
from instar.records import Record

_COMPARED = """lambda_ r R0 generation_time life_expectancy remaining_life stable_distribution
    reproductive_value parameters lifespan lifetime_offspring maturity mean_state by_level"""
"""The keys whose error is estimated."""
_MOST_TO_REFINE = 5000
"""With more classes than this, errors are estimated from a coarser mesh."""
_AMPLY_SETTLED = 1e-3
"""So they are on a mesh too large for dense algebra, if the coarser one's lambda was already within
this share of `rtol`."""


def _transitions_when_rare(model: Model) -> Transitions:
    return transitions_of(rare_in_average_year(model).model)


class KernelAnalysis(DiscreteAnalysis):
    """The classes are the nodes of a mesh, which is refined until lambda has the accuracy
    wanted."""

    _layout: MeshLayout

    def __init__(self, model: Model, options: Mapping[str, Any], level: int | None = None) -> None:
        self._level = level
        """Of the mesh. If it is not given, it is found along with the rates."""
        self._is_amply_settled = False
        super().__init__(model, options)

    @cached_property
    def _choice(self) -> MeshChoice:
        options = self._options
        return MeshChoice(
            _transitions_when_rare(self._model), options.get("mesh"), options.get("breaks", ())
        )

    @cached_property
    def _rates(self) -> SteadyRates:
        if self._level is None and not self._choice.fixed:
            return self._refined_rates()
        self._level = self._level or 0
        return self._choice.rates(self._level, self._options.get("at"))

    def _refined_rates(self) -> SteadyRates:
        choice = self._choice
        rtol = self._options.get("rtol", DEFAULT_RTOL)
        # A change measures the coarser mesh's error. On Gauss nodes the finer one's is about that
        # to the power 1.5, unless selection can sharpen a kept trait beyond what they resolve.
        power = 1.25 if choice.is_smooth and not choice.keeps_trait else 1
        self._level = 0
        earlier = np.inf
        while True:
            rates = choice.rates(self._level, self._options.get("at"))
            try:
                vars(self)["_growth"] = growth = kernel_decline.kernel_growth(rates)
            except Undefined:
                return rates
            change = abs(growth.root - earlier) / (growth.root or 1)
            self._is_amply_settled = change <= _AMPLY_SETTLED * rtol
            if change**power <= rtol or not choice.is_affordable(self._level + 1):
                return rates
            earlier = growth.root
            self._level += 1

    @cached_property
    def _growth(self) -> Any:
        return kernel_decline.kernel_growth(self._rates)

    def _structure_notices(self) -> list[Notice]:
        self._growth  # noqa: B018  (undefined if there is no growth rate)
        return []

    def _early_notices(self) -> list[Notice]:
        return []

    @cached_property
    def _late_notices(self) -> list[Notice]:
        found = self._lifetime_notices() + self._unreached_notices()
        if (period := self.imprimitivity or 1) > 1:
            found.append(periodic_notice(period))
        with contextlib.suppress(Undefined):
            found += kernel_decline.decline_notices(self._growth, self._rates)
        if self.eviction:
            found += eviction_notices(self._model, self._needs("eviction"))
        # Not from `error`, which also takes the sensitivity to every parameter on both meshes.
        error = self._errors_of(["lambda_"]).get("lambda", 0)
        wanted = self._options.get("rtol", DEFAULT_RTOL)
        if error > 2 * wanted * (self.lambda_ or 1) and not self._choice.fixed:
            message = f"The finest mesh gives lambda an error of {error:.1g}, not {wanted:g}."
            found.append(Notice("accuracy", message))
        return found

    @cached_property
    def _on_other_mesh(self) -> KernelAnalysis:
        """A finer one, or if that is too large a coarser one."""
        assert self._level is not None
        most = DENSE_ALGEBRA if self._is_amply_settled else _MOST_TO_REFINE
        finer = self._choice.is_affordable(self._level + 1) and self._layout.size < most
        level = self._level + (1 if finer or not self._level else -1)
        return KernelAnalysis(self._model, {**self._options, "target": None}, level)

    def _errors(self) -> dict[str, Any]:
        return self._nested(self._errors_of(_COMPARED.split()))

    def _errors_of(self, keys: list[str]) -> dict[str, float]:
        found = {}
        for key in keys:
            theirs = dict(flattened(getattr(self._on_other_mesh, key), key.rstrip("_")))
            for path, value in flattened(getattr(self, key), key.rstrip("_")):
                are_given = value is not None and theirs.get(path) is not None
                if are_given and not path.endswith(".value"):
                    found[path] = 2 * abs(value - theirs[path]) + 1e-12 * abs(value)
        return found

    def _on_entry_values(self, values: Floats) -> Floats:
        """Means over the states in which a newborn, sooner or later, enters each stage."""
        layout = self._layout
        life = self._life
        entering: Floats = np.zeros(layout.size)
        with contextlib.suppress(Undefined):
            visits = life.visits(life.newborn)
            entering = life.newborn.copy()
            if len(layout.names) > 1:
                for position in range(len(layout.names)):
                    inside = layout.stage_of == position
                    entering += inside * (life.survival @ (visits * ~inside))
        entering[layout.starts[layout.totals(entering) == 0]] = 1
        return layout.totals(entering * values) / layout.totals(entering)

    def _as_entered(self, values: Floats) -> Floats:
        return values

    def _in_users_names(self, key: str, value: Any) -> Any:
        if key != "eviction":
            return super()._in_users_names(key, value)
        arrivals = self._layout.by_stage(self._layout.totals(self._growth.right))
        for name, evicted in value.items():
            if self._model.stages[name].eviction == "lose":
                arrivals[name] /= max(1 - evicted, TINY)
        return with_means(self._families, value, arrivals)

    def _start_of_life(self) -> Floats | None:
        """In a stage with a state, the newborns' own distribution, or failing that the
        founders'."""
        shares = self._newborn_shares()
        if shares is None:
            return None
        layout = self._layout
        for where in (
            self._rates.projection.births @ self._growth._right,
            initial_vector(self._rates.transitions),
            layout.on_entry(shares * (layout.sizes == 1)),
        ):
            assert where is not None
            if np.all(layout.totals(where)[shares > 0] > 0):
                return where * (shares / np.maximum(layout.totals(where), TINY))[layout.stage_of]
        raise InputError(
            "newborn",
            "nobody is born or starts in that stage, so its state is unknown",
            "Give it an initial.",
        )

    @quantity
    def reproductive_value(self) -> dict[str, float]:
        if stage := kernel_decline.sorting_stage(self._growth, self._rates):
            raise Undefined(f"those who linger in {stage} do not settle to one exponential decline")
        return DiscreteAnalysis.reproductive_value.compute(self)

    @quantity
    def irreducible(self) -> bool:
        raise Undefined("a kernel's tails reach every state, so its graph says nothing")

    @quantity
    def primitive(self) -> bool:
        return self._needs("irreducible")

    @quantity
    def limits_by_start(self) -> list[Record]:
        return self._needs("irreducible")

    @quantity
    def second_derivatives(self) -> Record:
        raise Undefined("a kernel has no entries to list; see parameters")

    @quantity
    def eviction(self) -> dict[str, float]:
        rates = self._rates
        assert isinstance(rates.transitions, MeshTransitions)
        movement = KernelMovement(rates.transitions)
        movement.move(self._growth.right, rates.values(rates.rates), rates.evaluate)
        shares = self._layout.by_stage(movement.most_evicted)
        return {name: shares[name] for name in self._layout.meshes}

    @quantity
    def mean_state(self) -> dict[str, Record]:
        """By stage and trait, its mean in the `stable` population; and over a cohort's life, among
        parents `at_reproduction` (weighted by offspring) and `at_death`."""
        life = self._life
        visits = life.visits(life.newborn)
        weights = {
            "stable": self._growth.right,
            "at_reproduction": visits * life.offspring_per_step,
            "at_death": visits * (1 - life.survival.column_sums()),
        }

        def means(name: str, trait: str) -> Record:
            parts = {key: partial(self._mean_trait, name, trait, w) for key, w in weights.items()}
            return self._record(f"mean_state.{name}.{trait}", **parts)

        meshes = self._layout.meshes
        family_of = self._families.family_of
        traits = {family_of.get(name, name): own for name, own in meshes.items()} | dict(meshes)
        return {name: Record({z: means(name, z) for z in own}) for name, own in traits.items()}

    def _mean_trait(self, name: str, trait: str, weights: Floats) -> float:
        members = self._families.named(name)
        own = np.concatenate([weights[self._layout.span(member)] for member in members])
        if not own.sum() > TINY:
            raise Undefined("that never happens in this stage")
        fixed = self._rates.transitions.fixed
        values = np.concatenate([fixed[leaf("trait", (member, trait))] for member in members])
        return float(own @ values / own.sum())

    @quantity
    def kernel(self) -> Record:
        """For the first stage with one trait, over its nodes and summed over any ages: the `kernel`
        (averaged over the stable ages), and the `sensitivity` and `elasticity` of lambda, as
        densities."""
        name = next(
            (name for name, meshes in self._layout.meshes.items() if len(meshes) == 1), None
        )
        if name is None:
            raise Undefined("no stage has just one trait")
        ((trait, mesh),) = self._layout.meshes[name].items()
        size = len(mesh.nodes)
        require_dense(size, "a kernel surface")
        span = self._layout.span(name)
        growth = self._growth
        # By age and node.
        left = growth.left[span].reshape(-1, size)
        right = growth.right[span].reshape(-1, size)
        age_shares = (right + TINY) / (right + TINY).sum(axis=0)
        flows = np.zeros((size, size))
        effects = np.zeros((size, size))
        for node in range(size):
            start = np.zeros(self._layout.size)
            start[span][node::size] = age_shares[:, node]
            arrivals = (growth.matrix @ start)[span].reshape(-1, size)
            flows[:, node] = arrivals.sum(axis=0)
            effects[:, node] = (arrivals * left).sum(axis=0) * right[:, node].sum()
        slopes = np.outer((left * age_shares).sum(axis=0), right.sum(axis=0))
        kept = np.flatnonzero(mesh.weights)
        cells = np.ix_(kept, kept)
        widths = mesh.weights[kept]
        return Record(
            stage=name,
            trait=trait,
            nodes=mesh.nodes[kept],
            weights=widths,
            kernel=flows[cells] / widths[:, None],
            sensitivity=slopes[cells] / widths,
            elasticity=effects[cells] / growth.root / np.outer(widths, widths),
        )

    def _details(self) -> Record:
        """Survival and offspring over the first trait, averaged over any other axis in the stable
        population."""
        layout = self._layout
        name = next(iter(layout.meshes))
        trait = next(iter(layout.meshes[name]))
        axes = layout.axes(name)
        shape = [len(points) for points in axes.values()]
        others = tuple(position for position, axis in enumerate(axes) if axis != trait)
        weights = self._growth.right[layout.span(name)].reshape(shape) + TINY

        def mean(by_class: Floats) -> Floats:
            values = by_class[layout.span(name)].reshape(shape)
            return np.average(values, others, weights) if others else values

        projection = self._rates.projection
        return Record(
            stage=name,
            trait=trait,
            nodes=axes[trait],
            survival=mean(projection.survival.column_sums()),
            offspring=mean(projection.births.column_sums()),
        )

    def _effect(self, name: str) -> Any:
        return sensitivity.MeshEffect(self._rates, name, self._with_parameters)

    def _with_parameters(self, changes: Mapping[str, Any]) -> SteadyRates:
        assert self._level is not None
        model = self._model.with_parameters(changes)
        return self._choice.following(_transitions_when_rare(model)).rates(
            self._level, self._options.get("at")
        )

    def _growth_of(self, model: Model) -> float:
        return KernelAnalysis(model, {**self._options, "target": None})._needs("lambda_")

    @cached_property
    def _deviation(self) -> Floats:
        raise Undefined("a kernel has no entries")
