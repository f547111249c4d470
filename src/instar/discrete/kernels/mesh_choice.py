"""Choosing the meshes of an integral projection model, at a series of resolutions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from instar.discrete.kernels import quadrature
from instar.discrete.kernels.arrival import arrival_law, is_dependent, is_pdf
from instar.discrete.kernels.mesh_transitions import Meshes, MeshTransitions
from instar.discrete.projection.matrix import SteadyRates
from instar.discrete.projection.transitions import Transitions, transitions_of
from instar.environment import inputs
from instar.environment.laws import Points
from instar.errors import InputError, located
from instar.evaluation.derivative import CORNERS
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.operations import Value
from instar.evaluation.thresholds import CONDITIONS, jumps, may_peak, thresholds
from instar.expressions import distributions
from instar.expressions.trees import ZERO, Expr, find, leaf, substitute
from instar.lifecycle.fates import Outcome
from instar.lifecycle.groups.families import families_of
from instar.lifecycle.interpret import all_roots, has_state, life_cycle
from instar.lifecycle.long_run import steady
from instar.lifecycle.long_run.rarity import rare_in_average_year
from instar.lifecycle.many_traits import USE_INDIVIDUALS, refuse_mesh
from instar.model import fields
from instar.model.model import Model, scope_of

_PROBES = np.linspace(0, 1, 13)
"""The shares of each range at which the kernels' widths are looked at."""
_MOST_GAUSS = 20_000
"""A kernel that would need more Gauss nodes than this counts as having no width."""
_NODES_PER_WIDTH, _FEWEST_GAUSS, _GAUSS_REFINEMENT = 3.6, 32, 1.5
_FIRST_EVEN_NODES = {1: 128, 2: 24}
"""By the number of traits. Each level doubles them."""
_MOST_ENTRIES, _MOST_CELLS = 1.5e7, 200_000
_STEPS_AT_FULL_SIZE = 300
"""A longer run may afford proportionally fewer entries."""
_BAND_WIDTHS, _WIDEST_ROUGH_BAND = 20, 3000
_STEPS_FOLLOWED, _POINTS_FOLLOWED = 100, 200

_Key = tuple[str, str]
"""A stage and one of its traits."""


class _Axis(NamedTuple):
    low: float
    high: float
    breaks: tuple[float, ...]
    width: float
    """Of the narrowest smooth kernel that lands here; 0 if any is not smooth."""
    widest: float
    traits: int
    """How many the stage has. With two, each has fewer nodes."""
    is_kept: bool = False
    """Whether some who arrive here keep the value that they had."""

    @property
    def is_smooth(self) -> bool:
        return self.width * _MOST_GAUSS > 3 * (self.high - self.low)


def require_finite_ranges(transitions: Transitions) -> None:
    for name, life in transitions.lives.items():
        if not np.isfinite([trait.high.value for trait in life.state]).all():
            cause = "in discrete time a range must be finite"
            raise InputError(f"stages.{name}.state", cause, "For an age use ages.")


class MeshChoice:
    """`fixed` is a number of midpoints, or one for each stage; otherwise the mesh follows the
    kernels."""

    def __init__(
        self,
        transitions: Transitions,
        fixed: Any = None,
        breaks: Iterable[float] = (),
        founded: bool = False,
    ) -> None:
        refuse_mesh(transitions.lives.values(), "a kernel", USE_INDIVIDUALS, in_steps=True)
        self._transitions = transitions
        self._breaks = list(breaks)
        self._stages = {
            name: {trait.name: (trait.low.value, trait.high.value) for trait in life.state}
            for name, life in transitions.lives.items()
            if life.state
        }
        """The range of each trait."""
        self.fixed = fixed and self._read_points(fixed)
        require_finite_ranges(transitions)
        self._axes = {} if self.fixed else self._all_axes(founded)
        self.is_smooth = all(
            axis.is_smooth for axes in self._axes.values() for axis in axes.values()
        )
        self.keeps_trait = any(
            axis.is_kept for axes in self._axes.values() for axis in axes.values()
        )

    def _read_points(self, fixed: Any) -> Mapping[str, int]:
        with located("mesh"):
            if not isinstance(fixed, Mapping):
                return dict.fromkeys(self._stages, _points(fixed))
            families = families_of(self._transitions.model)
            by_level = families.by_member(fields.table(fixed))
            # The name of a level also covers stages that have no state.
            fixed = {
                name: points
                for name, points in by_level.items()
                if name in self._stages or name in fixed or families.family_of.get(name) in fixed
            }
            fields.require(fields.table(fixed, self._stages), *self._stages)
            return fields.each(fixed, _points)

    def _all_axes(self, founded: bool) -> dict[str, dict[str, _Axis]]:
        """They are kept for as long as the parameters that they rest on stay the same."""
        model = self._transitions.model
        shaping, kept = self._transitions.scope.remember(_shaping_parameters, model)
        key = (founded, tuple(self._breaks), *(model.parameters[name] for name in shaping))
        if (axes := kept.get(key)) is None:
            axes = {
                name: {trait: self._axis(name, trait, founded) for trait in ranges}
                for name, ranges in self._stages.items()
            }
            for family in self._families():
                _share_nodes(axes, family)
            kept.clear()
            kept[key] = axes
        return dict(axes)

    def _families(self) -> list[set[_Key]]:
        """The sets of traits among which a value is passed on unchanged."""
        families: list[set[_Key]] = []
        for name, ranges in self._stages.items():
            for trait in ranges:
                for _, value in self._arrivals(name, trait, founded=False):
                    if self._is_copy(value):
                        pair = {(name, trait), value.value}
                        joined = pair.union(*(own for own in families if own & pair))
                        families = [*(own for own in families if not own & pair), joined]
        return families

    def _is_copy(self, value: Expr) -> bool:
        """Whether an arrival is just one of the origin's continuous traits."""
        return value.op == "trait" and value.value[1] in self._stages.get(value.value[0], ())

    def _probe(self, roots: Sequence[Expr], target: str) -> list[Value]:
        """At a few values of the traits, in an empty population and a typical environment."""
        transitions, known = self._transitions, dict(self._transitions.fixed)
        for name, ranges in self._stages.items():
            known |= {
                leaf("trait", (name, trait)): low + (high - low) * _PROBES
                for trait, (low, high) in ranges.items()
            }
        known |= {leaf("new", t): known[leaf("trait", (target, t))] for t in self._stages[target]}
        for name, ages in transitions.layout.ages.items():
            spread = ages[(_PROBES * (len(ages) - 1)).astype(int)]
            known |= {
                leaf("trait", (name, "age")): spread * 1.0,
                leaf("trait", (name, "progress")): spread / len(ages),
            }
        program = Program(roots, known)
        if program.needs:
            roots = steady.roughly(transitions.model, roots)
            program = Program(roots, known)
        return program({})

    def _arrivals(self, name: str, trait: str, founded: bool) -> list[tuple[str, Expr]]:
        """The place and the value of each way in which individuals get this trait."""
        transitions, position = self._transitions, list(self._stages[name]).index(trait)
        outcomes = [term.outcome for term in transitions.terms if term.target == name]
        outcomes += [own for own in _releases(transitions.model) if own.target == name]
        if founded:
            outcomes += [*transitions.lives[name].immigrants, *transitions.lives[name].founders]
        return [(f"{own.place}.{trait}", transitions.state_of(own)[position]) for own in outcomes]

    def _axis(self, name: str, trait: str, founded: bool) -> _Axis:
        low, high = self._stages[name][trait]
        arrivals = self._arrivals(name, trait, founded)
        widths: list[float] = []
        edges: list[float] = []
        for place, value in arrivals:
            if self._is_copy(value):
                continue
            if is_pdf(value):
                widths.append(0)
                continue
            law, origins = arrival_law(place, value, lambda roots: self._probe(roots, name))
            width = quadrature.width_of(law)
            if cuts := quadrature.cuts_of(law):
                if _has_fixed_cuts(value):
                    edges += map(float, cuts)
                else:  # a jump that no break can follow
                    width = 0.0
            widths += [float(np.min(width)), float(np.max(width))]
            if origins == 1 and not widths[-1]:  # the same points, or edges, from every origin
                edges += map(float, law.values if isinstance(law, Points) else law.support())
        found = self._thresholds(name, trait, [value for _, value in arrivals])
        breaks = (*found, *edges, *self._breaks)
        return _Axis(
            low,
            high,
            breaks,
            width=min([high - low, *widths]),
            widest=max(widths, default=0),
            traits=len(self._stages[name]),
            is_kept=any(self._is_copy(value) for _, value in arrivals),
        )

    def _thresholds(self, name: str, trait: str, arrivals: list[Expr]) -> list[float]:
        transitions, own = self._transitions, leaf("trait", (name, trait))
        low, high = self._stages[name][trait]
        rough = transitions.scope.remember(_jumping, transitions.model)
        rough = [*rough, *self._dependents(name, trait)]
        found = thresholds(rough, own, low, high, transitions.fixed) if rough else []
        if found:
            steps = jumps(find(rough, *CONDITIONS), own, low, high, transitions.fixed)
            slack = quadrature.EDGE_SLACK * (high - low)
            inside = [step for step in steps if low + slack < step < high - slack]
            _refuse_landing(arrivals, own, inside, high - low, transitions.fixed)
        return found

    def _dependents(self, name: str, trait: str) -> list[Expr]:
        """The arrivals of later traits that read this one's new value, in terms of the trait."""
        as_trait = {leaf("new", trait): leaf("trait", (name, trait))}
        return [
            substitute(value, as_trait)
            for other in self._stages[name].keys() - {trait}
            for _, value in self._arrivals(name, other, founded=True)
            if is_dependent(value, other)
        ]

    def following(self, transitions: Transitions) -> MeshChoice:
        """The same sizes of mesh, with the breaks where slightly different parameters put them."""
        moved = MeshChoice(transitions, self.fixed, self._breaks)
        for name, axes in self._axes.items():
            moved._axes[name] = {
                trait: axis._replace(breaks=moved._axes[name][trait].breaks)
                for trait, axis in axes.items()
            }
        return moved

    def _count(self, axis: _Axis, level: int) -> float:
        if not axis.is_smooth:
            return _FIRST_EVEN_NODES[axis.traits] * 2.0**level
        nodes = max(_NODES_PER_WIDTH * (axis.high - axis.low) / axis.width, _FEWEST_GAUSS)
        # Two traits start one level coarser.
        return nodes / _GAUSS_REFINEMENT ** (axis.traits - 1) * _GAUSS_REFINEMENT**level

    def meshes(self, level: int) -> Meshes:
        return {
            name: {trait: self._mesh(name, trait, level) for trait in ranges}
            for name, ranges in self._stages.items()
        }

    def _mesh(self, name: str, trait: str, level: int) -> quadrature.Mesh:
        if self.fixed:
            return quadrature.midpoint_mesh(*self._stages[name][trait], self.fixed[name] << level)
        axis = self._axes[name][trait]
        count = self._count(axis, level)
        if not axis.is_smooth:
            return quadrature.even_mesh(axis.low, axis.high, axis.breaks, count)
        mesh = quadrature.gauss_mesh(axis.low, axis.high, axis.breaks, count)
        # In a decline the safest value sets lambda, and it may lie at a break.
        return quadrature.with_nodes_beside(mesh, axis.breaks) if axis.is_kept else mesh

    def rates(self, level: int, at: float | None) -> SteadyRates:
        return SteadyRates(
            self._transitions.model, at, MeshTransitions(self._transitions, self.meshes(level))
        )

    def _reads_every_trait(self, name: str) -> bool:
        """Whether a second trait depends on the new first one and on two old ones."""
        *_, last = self._stages[name]
        return any(
            is_dependent(value, last) and len({n.value for n in find([value], "trait")}) > 1
            for _, value in self._arrivals(name, last, founded=False)
        )

    def is_affordable(self, level: int, steps: float = 1) -> bool:
        most = _MOST_ENTRIES / max(1, steps / _STEPS_AT_FULL_SIZE)
        for name, axes in self._axes.items():
            counts = [self._count(axis, level) for axis in axes.values()]
            cells, ages = math.prod(counts), self._transitions.by_age.size_of(name)
            per_cell = (
                max(counts) if len(axes) == 2 else _band(next(iter(axes.values())), counts[0])
            )
            if self._reads_every_trait(name):
                per_cell = cells
            if cells * per_cell > most or cells * ages > _MOST_CELLS:
                return False
        return True


def _has_fixed_cuts(value: Expr) -> bool:
    laws = [own for _, own in distributions.branches(value) if own.op == "draw"]
    cuts = [distributions.changes(own).get(key, ZERO) for own in laws for key in ("least", "most")]
    return all(map(distributions.is_fixed, cuts))


def _share_nodes(axes: dict[str, dict[str, _Axis]], family: set[_Key]) -> None:
    """On one mesh for the whole family, a value that is kept stays on its node, with no error. The
    mesh then has only to resolve the distributions from which values are first drawn. Otherwise
    keeping a value is a kernel of no width. So it is for a lone trait too, which can afford so many
    even nodes that they follow sharp selection better."""
    members = [axes[name][trait] for name, trait in sorted(family)]
    shared = members[0]._replace(
        breaks=tuple(point for axis in members for point in axis.breaks),
        width=min(axis.width for axis in members),
        widest=max(axis.widest for axis in members),
        traits=max(axis.traits for axis in members),
        is_kept=True,
    )
    has_one_range = len({(axis.low, axis.high) for axis in members}) == 1
    for name, trait in family:
        if has_one_range and shared.is_smooth and shared.widest and shared.traits > 1:
            axes[name][trait] = shared
        elif axes[name][trait].is_kept:
            axes[name][trait] = axes[name][trait]._replace(width=0)


def _band(axis: _Axis, nodes: float) -> float:
    """About how many nodes the arrivals from one node reach."""
    if not (axis.widest or axis.is_smooth):
        return min(nodes, _WIDEST_ROUGH_BAND)
    return min(nodes, nodes * _BAND_WIDTHS * axis.widest / (axis.high - axis.low) + 3)


def steady_rates(
    model: Model, at: float | None = None, mesh: Any = None, level: int = 1
) -> SteadyRates:
    """For any discrete model, on a mesh of this level if it needs one."""
    if not has_state(model):
        return SteadyRates(model, at)
    transitions = transitions_of(rare_in_average_year(model).model)
    return MeshChoice(transitions, mesh).rates(0 if mesh else level, at)


def _refuse_landing(
    arrivals: list[Expr], trait: Expr, steps: list[float], width: float, known: Known
) -> None:
    """A mesh shares a point between two cells, so it cannot put one on either side of a jump."""
    programs = [Program([value], known) for value in arrivals if value.op != "draw"]
    points = np.array([float(p({})[0]) for p in programs if not p.needs])
    moves = [p for p in programs if p.needs == [trait]]
    if not steps:
        return
    for _ in range(_STEPS_FOLLOWED):
        if len(hits := points[np.abs(points[:, None] - steps).min(axis=1) < 1e-12 * width]):
            raise InputError(
                f"stages.{trait.value[0]}",
                f"individuals land exactly on {trait.value[1]} = {hits[0]:.6g}, where a rate jumps",
                "Move the threshold a little to the side that you mean.",
            )
        moved = np.unique([move({trait: points})[0] for move in moves])[:_POINTS_FOLLOWED]
        # Those who only creep up to a threshold never land on it.
        points = moved[np.abs(moved[:, None] - points).min(axis=1, initial=np.inf) > 1e-9 * width]


def _points(value: object) -> int:
    if fields.whole(value) < 2:
        raise fields.expected("2 or more points", value)
    return fields.whole(value)


def _releases(model: Model) -> list[Outcome]:
    return [release for action in life_cycle(model).actions for release in action.add]


def _jumping(model: Model) -> list[Expr]:
    """The expressions in which anything jumps, bends or may peak."""
    return [root for root in all_roots(model) if find([root], *CORNERS) or may_peak([root])]


def shaping_parameters(model: Model) -> list[str]:
    """Those that can move the classes, or where arrivals land."""
    return scope_of(model).remember(_shaping_parameters, model)[0]


def _shaping_parameters(model: Model) -> tuple[list[str], dict[Any, Any]]:
    """Those that can move a mesh, and a place to keep the axes for their latest values."""
    roots = [value for own in _releases(model) for value in own.arrival]
    for life in life_cycle(model).lives.values():
        outcomes = [outcome for fate in life.fates for outcome in fate.outcomes]
        outcomes += [*life.immigrants, *life.founders]
        roots += [life.duration or ZERO, *(value for own in outcomes for value in own.arrival)]
    roots += [inputs.mean(model, node.value) for node in find(roots, "input")]
    roots += [scope_of(model).bind(own.initial) for own in model.variables.values()]
    jumping = [root for root in _jumping(model) if find([root], "trait")]
    read = find([*roots, *jumping], "parameter", "array")
    return sorted({node.value for node in read}), {}
