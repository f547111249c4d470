"""Invasion fitness: the growth of a rare mutant in the environment that a resident sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from instar.analysis.stability.invasion import chosen_units
from instar.arrays import Floats, Mask
from instar.backends import dynamics_of
from instar.errors import InputError, InstarError, Undefined, listing
from instar.expressions.trees import walk
from instar.model.model import Model
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.jacobians import perron
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState


class Landscape:
    """Trait values are vectors, in the order of `ranges`."""

    def __init__(
        self,
        model: Model,
        ranges: Mapping[str, tuple[float, float]],
        stages: Any,
        at: float | None,
        mesh: Any,
    ) -> None:
        self.keys = list(ranges)
        self.low, self.high = np.array(list(ranges.values())).T
        self.width = self.high - self.low
        self._model = model
        self._at = at
        self._mesh = mesh
        system = dynamics_of(self._with((self.low + self.high) / 2), at, mesh)
        self.units = (
            _evolving(system, self.keys)
            if stages is None
            else chosen_units(system, stages, "stages")
        )
        if self.units[len(model.stages) :].any():
            raise InputError("stages", "a variable cannot evolve", "Write it as a stage.")
        self._known: dict[tuple[float, ...], SteadyState | str] = {}

    def _with(self, traits: Floats) -> Model:
        return self._model.with_parameters(dict(zip(self.keys, traits.tolist(), strict=True)))

    def resident(self, traits: Floats) -> SteadyState:
        """Its stable equilibrium, or the reason why it has none."""
        if (key := tuple(traits.tolist())) not in self._known:
            self._known[key] = self._settle(traits)
        if isinstance(found := self._known[key], str):
            raise Undefined(found)
        return found

    def _settle(self, traits: Floats) -> SteadyState | str:
        settled = [
            (np.abs((key - traits) / self.width).max(), s)
            for key, s in self._known.items()
            if not isinstance(s, str)
        ]
        if settled:
            nearest = min(settled, key=lambda pair: pair[0])[1]
            try:
                moved = nearest.moved(dict(zip(self.keys, traits.tolist(), strict=True)))
                if Community(moved.system).is_real(moved) and moved.growth < 0:
                    return moved
            except (Undefined, InstarError):
                pass
        found = [
            s
            for s in Community(dynamics_of(self._with(traits), self._at, self._mesh)).equilibria()
            if (s.present & self.units).any()
        ]
        if not found:
            return "the resident has no equilibrium but extinction"
        stable = [state for state in found if state.growth < 0]
        return stable[0] if stable else "the resident does not settle: its equilibrium is unstable"

    def fitness(self, resident: SteadyState, mutant: Floats) -> float:
        """Per time unit. A resident's twin has 0."""
        system = resident.system.moved(self._with(mutant))
        classes = self.units[system.unit_of]
        roots = np.linalg.eigvals(
            system.life_among(resident.system, resident.state)[np.ix_(classes, classes)]
        )
        return float(system.growth(roots[perron(roots)]))

    def gradient(self, traits: Floats, finer: int = 0) -> Floats:
        resident = self.refined(traits, finer)
        steps = 1e-4 * self.width
        centre = np.clip(traits, self.low + steps, self.high - steps)
        return np.array(
            [
                self.fitness(resident, centre + h) - self.fitness(resident, centre - h)
                for h in np.diag(steps)
            ]
        ) / (2 * steps)

    def refined(self, traits: Floats, times: int) -> SteadyState:
        resident = self.resident(traits)
        for _ in range(times):
            resident = resident.finer or resident
        return resident

    def curvatures(self, traits: Floats, finer: int) -> tuple[Floats, Floats]:
        """In units of the ranges: fitness's Hessian in the mutant, and the gradient's Jacobian."""
        resident = self.refined(traits, finer)
        share = min(
            2e-3, max(np.min([traits - self.low, self.high - traits] / self.width) / 2, 1e-6)
        )
        steps = np.diag(share * self.width)

        def mixed(a: Floats, b: Floats) -> float:
            return sum(
                i * j * self.fitness(resident, traits + i * a + j * b)
                for i in (1, -1)
                for j in (1, -1)
            )

        hessian = np.array([[mixed(a, b) for a in steps] for b in steps]) / (4 * share**2)
        changes = [
            (self.gradient(traits + h, finer) - self.gradient(traits - h, finer)) * self.width
            for h in steps
        ]
        return hessian, np.array(changes).T / (2 * share)


def _evolving(system: Dynamics, keys: Sequence[str]) -> Mask:
    """The one life cycle on which the traits act."""
    lives = system.lives()
    names = {key.partition("[")[0] for key in keys}
    reach = {name: set(targets) for name, (targets, _) in lives.items()}
    for middle in lives:
        for own in reach.values():
            own |= reach[middle] if middle in own else set()
    touched = [
        name
        for name, (_, roots) in lives.items()
        if any(
            n.op in ("parameter", "array") and n.value in names
            for n in walk(roots, opaque=("total", "lag"))
        )
    ]
    cycles = {
        frozenset(other for other in reach[name] if name in reach[other]) for name in touched
    } - {frozenset()}
    if not cycles:
        raise InputError(
            "trait",
            "it does not act on the life cycle of any stage",
            "Choose a parameter in a stage's rates.",
        )
    if len(cycles) > 1:
        raise InputError(
            "trait",
            f"it acts on several populations ({listing(touched)})",
            "Choose the one that evolves with --stages.",
        )
    return np.isin(system.names, list(cycles.pop()))
