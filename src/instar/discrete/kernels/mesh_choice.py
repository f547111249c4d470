"""Choosing the meshes of an integral projection model, at a series of resolutions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from instar.discrete.kernels import quadrature
from instar.discrete.kernels.mesh_transitions import Meshes, MeshTransitions, arrival_law
from instar.discrete.projection.matrix import SteadyRates
from instar.discrete.projection.transitions import Transitions, transitions_of
from instar.errors import InputError, located
from instar.evaluation.derivative import CORNERS
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.operations import Value
from instar.evaluation.thresholds import CONDITIONS, jumps, may_peak, thresholds
from instar.expressions.trees import Expr, find, leaf
from instar.lifecycle import steady
from instar.model import fields, rules
from instar.model.model import Model, scope_of

_PROBES = np.linspace(0, 1, 13)
_MOST_GAUSS = 20_000
_MOST_ENTRIES = 3e7
_MOST_CELLS = 40_000


class _Axis(NamedTuple):
    low: float
    high: float
    breaks: tuple[float, ...]
    width: float
    """Of the narrowest smooth kernel that lands here; 0 if any is not smooth."""
    widest: float

    @property
    def is_smooth(self) -> bool:
        return self.width * _MOST_GAUSS > 3 * (self.high - self.low)


def has_state(model: Model) -> bool:
    return scope_of(model).remember(_has_state, model)


def require_kernel(model: Model, mesh: Any) -> None:
    if mesh is not None and not (model.time == "discrete" and has_state(model)):
        raise InputError("mesh", "it is for stages with a state in discrete time", "Use rtol.")


def _has_state(model: Model) -> bool:
    return any(stage.state for stage in rules.written_stages(scope_of(model)).values())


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
        self._transitions, self._breaks = transitions, list(breaks)
        self._stages = {
            name: {trait.name: (trait.low.value, trait.high.value) for trait in life.state}
            for name, life in transitions.lives.items()
            if life.state
        }
        """The range of each trait."""
        with located("mesh"):
            self.fixed = fixed and (
                fields.each(fields.table(fixed, self._stages), _points)
                if isinstance(fixed, Mapping)
                else dict.fromkeys(self._stages, _points(fixed))
            )
            fields.require(self.fixed or self._stages, *self._stages)
        for name, ranges in self._stages.items():
            if not np.isfinite(list(ranges.values())).all():
                raise InputError(
                    f"stages.{name}.state",
                    "in discrete time a range must be finite",
                    "For an age use ages.",
                )
        self._axes = {} if self.fixed else self._all_axes(founded)
        self.is_smooth = all(
            axis.is_smooth for axes in self._axes.values() for axis in axes.values()
        )

    def _all_axes(self, founded: bool) -> dict[str, dict[str, _Axis]]:
        """They are kept for as long as the parameters that they rest on stay the same."""
        model = self._transitions.model
        shaping, kept = self._transitions.scope.remember(_shaping_parameters, model)
        key = (founded, tuple(self._breaks), *(model.parameters[name] for name in shaping))
        if (axes := kept.get(key)) is None:
            axes = {
                name: {trait: self._axis(name, trait, self._breaks, founded) for trait in ranges}
                for name, ranges in self._stages.items()
            }
            kept.clear()
            kept[key] = axes
        return dict(axes)

    def _probe(self, roots: Sequence[Expr]) -> list[Value]:
        """At a few values of the traits, in an empty population and a typical environment."""
        transitions, known = self._transitions, dict(self._transitions.fixed)
        for name, ranges in self._stages.items():
            known |= {
                leaf("trait", (name, trait)): low + (high - low) * _PROBES
                for trait, (low, high) in ranges.items()
            }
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

    def _axis(self, name: str, trait: str, breaks: list[float], founded: bool) -> _Axis:
        transitions, position = self._transitions, list(self._stages[name]).index(trait)
        low, high = self._stages[name][trait]
        arrivals = [
            (term.place, term.arrival[position])
            for term in transitions.terms
            if term.target == name
        ]
        if founded:
            life = transitions.lives[name]
            starts = (*life.immigrants, *life.founders)
            arrivals += [(own.place, transitions.state_of(own)[position]) for own in starts]
        widths = [high - low]
        edges: list[float] = []
        for place, value in arrivals:
            if value.op == "draw" and value.value[0] == "pdf":
                widths.append(0)
                continue
            law, origins = arrival_law(f"{place}.{trait}", value, self._probe)
            width = quadrature.width_of(law)
            widths += [np.min(width), np.max(width)]
            if origins == 1 and not widths[-1]:
                edges += [
                    float(x) for x in (law.values if hasattr(law, "values") else law.support())
                ]
        rough, own = (
            transitions.scope.remember(_jumping, transitions.model),
            leaf("trait", (name, trait)),
        )
        found = thresholds(rough, own, low, high, transitions.fixed) if rough else []
        if found:
            steps = jumps(find(rough, *CONDITIONS), own, low, high, transitions.fixed)
            inside = [step for step in steps if min(step - low, high - step) > 1e-9 * (high - low)]
            _refuse_landing(
                [value for _, value in arrivals], own, inside, high - low, transitions.fixed
            )
        return _Axis(
            low,
            high,
            (*found, *edges, *breaks),
            float(min(widths)),
            float(max(widths[1:], default=0)),
        )

    def following(self, transitions: Transitions) -> MeshChoice:
        """The same sizes of mesh, with the breaks where slightly different parameters put them."""
        moved = MeshChoice(transitions, self.fixed, self._breaks)
        for name, axes in self._axes.items():
            moved._axes[name] = {
                trait: axis._replace(breaks=moved._axes[name][trait].breaks)
                for trait, axis in axes.items()
            }
        return moved

    def _count(self, axis: _Axis, traits: int, level: int) -> float:
        if axis.is_smooth:
            return (
                max(3.6 * (axis.high - axis.low) / axis.width, 32)
                / (1.5 if traits == 2 else 1)
                * 1.5**level
            )
        return (128 if traits == 1 else 24) * 2.0**level

    def meshes(self, level: int) -> Meshes:
        if self.fixed:
            return {name: {t: quadrature.midpoint_mesh(*ends, self.fixed[name] << level) for t,
            ends in ranges.items()}
                    for name, ranges in self._stages.items()}  # fmt: skip
        return {
            name: {
                trait: (quadrature.gauss_mesh if axis.is_smooth else quadrature.even_mesh)(
                    *axis[:3], self._count(axis, len(axes), level)
                )
                for trait, axis in axes.items()
            }
            for name, axes in self._axes.items()
        }

    def rates(self, level: int, at: float | None) -> SteadyRates:
        return SteadyRates(
            self._transitions.model, at, MeshTransitions(self._transitions, self.meshes(level))
        )

    def is_affordable(self, level: int, steps: float = 1) -> bool:
        most = _MOST_ENTRIES / max(1, steps / 300)
        for name, axes in self._axes.items():
            counts = [self._count(axis, len(axes), level) for axis in axes.values()]
            ages, axis = (
                len(self._transitions.layout.ages.get(name, [0])),
                next(iter(axes.values())),
            )
            band = (
                counts[0] * min(1, 20 * axis.widest / (axis.high - axis.low) + 3 / counts[0])
                if axis.widest or axis.is_smooth
                else min(counts[0], 3000)
            )
            if len(counts) == 2 and (
                np.prod(counts) * max(counts) > most / 2 or np.prod(counts) * ages > 5 * _MOST_CELLS
            ):
                return False
            if len(counts) == 1 and (
                counts[0] * band > most / 2 or counts[0] * ages > 5 * _MOST_CELLS
            ):
                return False
        return True


def steady_rates(
    model: Model, at: float | None = None, mesh: Any = None, level: int = 1
) -> SteadyRates:
    """For any discrete model, on a mesh of this level if it needs one."""
    if not has_state(model):
        return SteadyRates(model, at)
    return MeshChoice(transitions_of(model), mesh).rates(0 if mesh else level, at)


def _refuse_landing(
    arrivals: list[Expr], trait: Expr, steps: list[float], width: float, known: Known
) -> None:
    """A mesh shares a point between two cells, so it cannot put one on either side of a jump."""
    programs = [Program([value], known) for value in arrivals if value.op != "draw"]
    points = np.array([float(p({})[0]) for p in programs if not p.needs])
    moves = [p for p in programs if p.needs == [trait]]
    for _ in range(100 if steps else 0):
        if len(hits := points[np.abs(points[:, None] - steps).min(axis=1) < 1e-12 * width]):
            raise InputError(
                f"stages.{trait.value[0]}",
                f"individuals land exactly on {trait.value[1]} = {hits[0]:.6g}, where a rate jumps",
                "Move the threshold a little to the side that you mean.",
            )
        moved = np.unique([move({trait: points})[0] for move in moves])[:200]
        # Those who only creep up to a threshold never land on it.
        points = moved[np.abs(moved[:, None] - points).min(axis=1, initial=np.inf) > 1e-9 * width]


def _points(value: object) -> int:
    if fields.whole(value) < 2:
        raise fields.expected("2 or more points", value)
    return fields.whole(value)


def _jumping(model: Model) -> list[Expr]:
    """The expressions in which anything jumps, bends or may peak."""
    scope = scope_of(model)
    roots = [
        *(scope.bind(use.expression, use.stage) for use in rules.uses(scope)),
        *scope.population_defines().values(),
    ]
    return [root for root in roots if find([root], *CORNERS) or may_peak([root])]


def _shaping_parameters(model: Model) -> tuple[list[str], dict[Any, Any]]:
    scope = scope_of(model)
    roots = [
        scope.bind(use.expression, use.stage)
        for use in rules.uses(scope)
        if use.may_draw or use.constant
    ]
    return sorted(
        {node.value for node in find([*roots, *_jumping(model)], "parameter", "array")}
    ), {}
