"""`analyze` for integral projection models: the discrete analysis, on a mesh that is fine
enough."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.growth.matrices import DiscreteAnalysis
from instar.analysis.result import flattened, quantity
from instar.arrays import Floats
from instar.discrete.demography import sensitivity
from instar.discrete.demography.structure import periodic_notice
from instar.discrete.kernels.mesh_choice import MeshChoice
from instar.discrete.kernels.mesh_transitions import MeshLayout, MeshTransitions, eviction_notices
from instar.discrete.projection.matrix import SteadyRates
from instar.discrete.projection.transitions import transitions_of
from instar.discrete.stepping.movement import KernelMovement
from instar.discrete.stepping.stepper import initial_vector
from instar.errors import InputError, Notice, Undefined
from instar.expressions.trees import leaf
from instar.model.model import Model
from instar.numerics.linear.operators import spectrum_of
from instar.numerics.linear.spectrum import require_dense
from instar.numerics.tolerances import TINY
from instar.records import Record

_COMPARED = (
    "lambda_", "r", "R0", "generation_time", "life_expectancy", "remaining_life",
    "stable_distribution",
    "reproductive_value", "parameters", "lifespan", "lifetime_offspring", "maturity", "mean_state",
)  # fmt: skip


class KernelAnalysis(DiscreteAnalysis):
    """The classes are the nodes of a mesh, which is refined until lambda has the accuracy
    wanted."""

    _layout: MeshLayout

    def __init__(self, model: Model, options: Mapping[str, Any], level: int | None = None) -> None:
        self._level = level
        super().__init__(model, options)

    def _steady_rates(self) -> SteadyRates:
        model, options = self._model, self._options
        self._choice = choice = MeshChoice(
            transitions_of(model), options.get("mesh"), options.get("breaks", ())
        )
        if self._level is not None or choice.fixed:
            self._level = self._level or 0
            return choice.rates(self._level, options.get("at"))
        rtol, self._level, earlier = options.get("rtol", 1e-6), 0, np.inf
        point = None
        while True:
            rates = choice.rates(self._level, options.get("at"))
            rates.point = point
            try:
                vars(self)["_growth"] = growth = spectrum_of(rates.projection.matrix)
            except Undefined:
                return rates
            # The change measures the coarser mesh's error. On Gauss nodes the finer one's is about
            # that to the power 1.5.
            change = abs(growth.root - earlier) / (growth.root or 1)
            if change ** (1.25 if choice.is_smooth else 1) <= rtol or not choice.is_affordable(
                self._level + 1
            ):
                return rates
            earlier, self._level, point = growth.root, self._level + 1, rates.point

    def _structure_notices(self) -> list[Notice]:
        self._growth  # noqa: B018  (undefined if there is no growth rate)
        return []

    @property
    def warnings(self) -> list[Notice]:
        found = super().warnings + self._lifetime_notices(eager=False)
        found += [periodic_notice(self.imprimitivity or 1)] * ((self.imprimitivity or 1) > 1)
        found += eviction_notices(self._model, self.eviction or {})
        error, wanted = self.error.get("lambda", 0), self._options.get("rtol", 1e-6)
        if error > 2 * wanted * (self.lambda_ or 1) and not self._choice.fixed:
            found.append(
                Notice(
                    "accuracy",
                    f"The finest mesh gives lambda an error of {error:.1g}, not {wanted:g}.",
                )
            )
        return found

    def _lifetime_notices(self, eager: bool = True) -> list[Notice]:
        return [] if eager else super()._lifetime_notices()

    def _errors(self) -> dict[str, Any]:
        """Against a finer mesh, or if that is too large a coarser one."""
        assert self._level is not None
        finer = self._choice.is_affordable(self._level + 1) and self._layout.size < 5000
        level = self._level + (1 if finer or not self._level else -1)
        other = KernelAnalysis(self._model, {**self._options, "target": None}, level)
        found = {}
        for key in _COMPARED:
            theirs = dict(flattened(getattr(other, key), key.rstrip("_")))
            for path, value in flattened(getattr(self, key), key.rstrip("_")):
                if (
                    value is not None
                    and theirs.get(path) is not None
                    and not path.endswith(".value")
                ):
                    found[path] = 2 * abs(value - theirs[path]) + 1e-12 * abs(value)
        return self._nested(found)

    def _on_entry_values(self, values: Floats) -> Floats:
        """Means over the states in which a newborn, sooner or later, enters each stage."""
        layout, life = self._layout, self._life
        entering: Floats = np.zeros(layout.size)
        with contextlib.suppress(Undefined):
            visits, entering = life.visits(life.newborn), life.newborn.copy()
            for position in range(len(layout.names) if len(layout.names) > 1 else 0):
                inside = layout.stage_of == position
                entering += inside * (life.survival @ (visits * ~inside))
        entering[layout.starts[layout.totals(entering) == 0]] = 1
        return layout.totals(entering * values) / layout.totals(entering)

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
                return where * (shares / np.maximum(layout.totals(where), 1e-300))[layout.stage_of]
        raise InputError(
            "newborn",
            "nobody is born or starts in that stage, so its state is unknown",
            "Give it an initial.",
        )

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
        """By stage: the share of the stable population's arrivals that fall outside its range."""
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
        life, found = self._life, {}
        visits = life.visits(life.newborn)
        weights = {"stable": self._growth.right,
        "at_reproduction": visits * life.offspring_per_step,
                   "at_death": visits * (1 - life.survival.column_sums())}  # fmt: skip

        def mean(name: str, trait: str, weight: Floats) -> Callable[[], float]:
            def compute() -> float:
                own = weight[self._layout.span(name)]
                if not own.sum() > 1e-300:
                    raise Undefined("that never happens in this stage")
                return float(
                    own @ self._rates.transitions.fixed[leaf("trait", (name, trait))] / own.sum()
                )

            return compute

        for name, meshes in self._layout.meshes.items():
            found[name] = Record({
                trait: self._record(f"mean_state.{name}.{trait}",
                **{key: mean(name, trait, w) for key, w in weights.items()})
                for trait in meshes
            })  # fmt: skip
        return found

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
        require_dense(size := len(mesh.nodes), "a kernel surface")
        span, growth = self._layout.span(name), self._growth
        left, right = growth.left[span].reshape(-1, size), growth.right[span].reshape(-1, size)
        weights = (right + 1e-300) / (right + 1e-300).sum(axis=0)
        flows, effects = np.zeros((2, size, size))
        for node in range(size):
            start = np.zeros(self._layout.size)
            start[span][node::size] = weights[:, node]
            arrivals = (growth.matrix @ start)[span].reshape(-1, size)
            flows[:, node], effects[:, node] = (
                arrivals.sum(axis=0),
                (arrivals * left).sum(axis=0) * right[:, node].sum(),
            )
        kept = np.flatnonzero(mesh.weights)
        rows, area = np.ix_(kept, kept), np.outer(mesh.weights[kept], mesh.weights[kept])
        return Record(
            stage=name, trait=trait, nodes=mesh.nodes[kept], weights=mesh.weights[kept],
            kernel=flows[rows] / mesh.weights[kept, None],
            sensitivity=np.outer((left * weights).sum(axis=0),
            right.sum(axis=0))[rows] / mesh.weights[kept],
            elasticity=effects[rows] / growth.root / area,
        )  # fmt: skip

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
        return self._choice.following(transitions_of(model)).rates(
            self._level, self._options.get("at")
        )

    def _growth_of(self, model: Model) -> float:
        return KernelAnalysis(model, {**self._options, "target": None})._needs("lambda_")

    @cached_property
    def _deviation(self) -> Floats:
        raise Undefined("a kernel has no entries")
