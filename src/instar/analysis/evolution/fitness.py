"""Invasion fitness: the growth of a rare mutant in the environment that a resident sets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from instar.analysis.stability.rare_among import rare_among
from instar.arrays import Floats
from instar.backends import dynamics_of
from instar.errors import InstarError, Undefined, Unsettled
from instar.lifecycle.long_run.mutants import Evolving, Mutants
from instar.model.model import Model
from instar.numerics.continuation.branches.exact_roots import WithExactRoots, best_known
from instar.numerics.continuation.search.routes import isolated_equilibria
from instar.numerics.continuation.steady_search import Community
from instar.numerics.continuation.steady_state import SteadyState, parameter_value

_VANISHED = 1e-6
"""A resident that shrinks to this share has slid to extinction, and is looked for afresh."""
_VOUCHED_FOR = 0.15
"""A share of each trait's range."""


class Landscape:
    """Trait values are vectors, in the order of `ranges`."""

    def __init__(
        self,
        model: Model,
        ranges: Mapping[str, tuple[float, float]],
        who: Evolving,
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
        self.units = np.isin(system.names, who.stages)
        self._strains = Mutants(model, who, self.keys, 1) if who.is_infection else None
        self._known: dict[tuple[float, ...], SteadyState | Undefined] = {}
        self._asked_at: list[Floats] = []
        self._hides_roots = False

    def _with(self, traits: Floats) -> Model:
        return self._model.with_parameters(dict(zip(self.keys, traits.tolist(), strict=True)))

    def resident(self, traits: Floats) -> SteadyState:
        """Its stable equilibrium, or the reason why it has none."""
        if (key := tuple(traits.tolist())) not in self._known:
            self._known[key] = self._settle(traits)
        if isinstance(found := self._known[key], Undefined):
            raise found
        return found

    def _settle(self, traits: Floats) -> SteadyState | Undefined:
        settled = [
            (np.abs((key - traits) / self.width).max(), s)
            for key, s in self._known.items()
            if isinstance(s, SteadyState)
        ]
        if settled:
            nearest = min(settled, key=lambda pair: pair[0])[1]
            try:
                moved = nearest.moved(dict(zip(self.keys, traits.tolist(), strict=True)))
                before, after = (
                    own.system.totals(own.state)[self.units].sum() for own in (nearest, moved)
                )
                has_vanished = after < _VANISHED * before
                is_real = not has_vanished and Community(moved.system).is_real(moved)
                if is_real and self._is_stable(moved, traits):
                    return moved
            except (Undefined, InstarError):
                pass
        found = [
            s
            for s in isolated_equilibria(dynamics_of(self._with(traits), self._at, self._mesh))
            if (s.present & self.units).any()
        ]
        if not found:
            return Undefined("the resident has no equilibrium but extinction")
        stable = [state for state in found if self._is_stable(state, traits)]
        return stable[0] if stable else Unsettled("the resident's equilibrium is unstable")

    def _is_stable(self, state: SteadyState, traits: Floats) -> bool:
        """The characteristic equation is asked unless it has borne out the mesh nearby."""
        is_vouched_for = any(
            (np.abs(traits - other) < _VOUCHED_FOR * self.width).all() for other in self._asked_at
        )
        if is_vouched_for and not self._hides_roots and state.growth < 0:
            return True
        exact = best_known(state)
        self._asked_at.append(traits)
        self._hides_roots |= isinstance(exact, WithExactRoots) and exact.shows_hidden_root
        return exact.growth < 0

    def fitness(self, resident: SteadyState, mutant: Floats) -> float:
        """Per time unit. A resident's twin has 0."""
        if self._strains:
            return self._of_strain(self._strains, resident, mutant)
        system = resident.system.moved(self._with(mutant))
        classes = self.units[system.unit_of]
        root = system.mutant_growth(resident.system, resident.state, classes)
        return float(system.growth(np.array(root)))

    def _of_strain(self, strains: Mutants, resident: SteadyState, mutant: Floats) -> float:
        """Its births come from the resident's hosts, so both are in one system."""
        own = [parameter_value(resident.system.model, key) for key in self.keys]
        model = strains.model.with_parameters(strains.values(own, [mutant.tolist()]))
        rare = rare_among(resident, model, strains.groups[0], is_linear=True)
        return float(rare.system.growth(np.array(rare.linear_growth().root)))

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
