"""`analyze` where a rare population's rates still depend on its proportions, as with two sexes."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from instar import backends
from instar.analysis.growth.result import Analysis
from instar.analysis.growth.target import Adjustable, adjustable_parameter
from instar.analysis.long_run.growth import RunGrowth
from instar.analysis.result import quantity
from instar.arrays import Floats
from instar.errors import InputError, InstarError, Notice, Undefined
from instar.expressions.trees import Expr, find, fold, number, walk
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle.interpret import all_roots, life_cycle, reinterpreted
from instar.lifecycle.long_run import rarity, time_scales
from instar.lifecycle.long_run.held import held_still
from instar.model.model import Model
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.proportions import Growth, RareSystem
from instar.records import Record

UNSETTLED = "the proportions of the stages never settle"
_SAME_RATE = 1e-6
_NUDGE = 1e-5
_CORNER = 0.02
"""There is no derivative if the slopes on the two sides differ by this share of their sum."""


def start_notices(rates: Sequence[float | None]) -> Iterator[Notice]:
    """From the growth rate that each start leads to, with the one that is reported first."""
    first, *others = rates
    settled = [rate for rate in rates if rate is not None]
    if first is None:
        yield Notice("proportions_cycle", f"Growth is averaged over a long run: {UNSETTLED}.")
    differing = [rate for rate in settled if first is None or abs(rate - first) > _SAME_RATE]
    if differing:
        message = (
            "The growth rate depends on the start. This is for the model's own, with a trace of "
            f"every stage; from others r is between {min(settled):.6g} and {max(settled):.6g}."
        )
        yield Notice("depends_on_start", message)
    elif first is not None and None in others[1:]:
        message = f"The growth rate may depend on the start: from some, {UNSETTLED}."
        yield Notice("depends_on_start", message)


def _of_one_life(key: str) -> quantity[Any]:
    """A key that is worked out with the rates as they are at the stable proportions."""
    return quantity(lambda result: result._of_frozen(key))


class ProportionalAnalysis(Analysis):
    """`linear` analyses a model whose rates are fixed."""

    R0 = _of_one_life("R0")
    generation_time = _of_one_life("generation_time")
    life_expectancy = _of_one_life("life_expectancy")
    remaining_life = _of_one_life("remaining_life")
    lifespan = _of_one_life("lifespan")
    lifetime_offspring = _of_one_life("lifetime_offspring")
    maturity = _of_one_life("maturity")
    longevity = _of_one_life("longevity")
    life_table = _of_one_life("life_table")

    def __init__(
        self,
        model: Model,
        options: Mapping[str, Any],
        linear: Callable[[Model, Mapping[str, Any]], Analysis],
    ) -> None:
        super().__init__([model], options)
        self._linear = linear
        self._notices += rarity.assumptions(model, options.get("at"))
        message = (
            "Even when rare, the rates depend on the proportions of the stages. Growth solves a "
            "non-linear eigenproblem, and lifetimes are those at the stable proportions."
        )
        self._notices.append(Notice("proportions", message))
        backends.check_rates(model)
        if self.r is not None:
            rates = [growth and self._rate(growth) for growth in self._outcomes]
            self._notices += start_notices(rates)
        if options.get("target") is not None:
            self.target  # noqa: B018  (a bad name is reported now, not on first use)

    @cached_property
    def _held(self) -> Model:
        """With every reading of the population as a definition, so that its value can be had."""
        held = held_still(self._model, self._options.get("at"))
        cycle = life_cycle(held)
        readings = _readings(rarity.deciding_rates(cycle))
        shared = [node for node in readings if not find([node], "own", "density")]
        defines = {f"reading {k}": node for k, node in enumerate(shared)}
        return reinterpreted(held, cycle._replace(defines=defines))

    @cached_property
    def _coarse(self) -> RareSystem:
        try:
            return _whole(backends.dynamics_of(self._held, None, self._options.get("mesh")))
        except InputError as error:
            if error.place != "model":
                raise
            raise Undefined(f"{rarity.PROPORTIONS}, and {error.cause}") from None

    @cached_property
    def _outcomes(self) -> list[Growth | None]:
        return self._coarse.outcomes()

    @cached_property
    def _levels(self) -> list[tuple[RareSystem, Growth]]:
        """On ever finer meshes, until two agree."""
        if self._outcomes[0] is None:
            raise Undefined(UNSETTLED)
        found = [(self._coarse, self._outcomes[0])]
        rtol = self._options.get("rtol", backends.DEFAULT_RTOL)
        while refined := found[-1][0].finer(found[-1][1]):
            found.append(refined)
            if abs(refined[1].root - found[-2][1].root) <= rtol * max(abs(refined[1].root), 1):
                break
        rare, growth = found[-1]
        self._notices += rare.system.check(rare.state(growth.shares))
        return found

    def _rate(self, growth: Growth) -> float:
        return float(self._coarse.system.growth(np.array(growth.root)))

    @cached_property
    def _average(self) -> RunGrowth:
        pace = time_scales.lifetime(self._held)
        return RunGrowth(self._held, is_linear=False, seed=0, pace=pace)

    @quantity
    def r(self) -> float:
        if self._outcomes[0] is None:
            return self._average.estimate[0]
        return self._rate(self._levels[-1][1])

    @quantity
    def lambda_(self) -> float:
        return math.exp(self._needs("r") * self._model.step)

    def _by_stage(self, totals: Floats) -> dict[str, float]:
        return dict(zip(self._model.stages, totals.tolist(), strict=False))

    @quantity
    def stable_distribution(self) -> dict[str, float]:
        rare, growth = self._levels[-1]
        return self._by_stage(np.maximum(rare.totals(growth.shares), 0))

    @cached_property
    def _worth(self) -> Floats:
        rare, growth = self._levels[-1]
        return rare.worth(growth)

    @quantity
    def reproductive_value(self) -> dict[str, float]:
        """What one more individual adds to the future population, counting its effect on others.
        So one of the commoner sex may be worth nothing."""
        rare, growth = self._levels[-1]
        shares = growth.shares + _NUDGE**3 * rare.even  # an empty stage is taken as spread evenly
        return self._by_stage(rare.totals(self._worth * shares) / rare.totals(shares))

    @quantity
    def damping_ratio(self) -> float:
        """Near the stable proportions."""
        rare, growth = self._levels[-1]
        self._worth  # noqa: B018  (undefined at a corner)
        if rare.system.has_mesh or not len(others := rare.other_roots(growth)):
            raise Undefined("it is worked out for two or more classes without a mesh")
        gap = self._rate(growth) - float(rare.system.growth(others[0]))
        return math.exp(min(gap * self._model.step, 700))

    @cached_property
    def _frozen(self) -> Analysis:
        """Of the model with the rates that it has at the stable proportions."""
        rare, growth = self._levels[-1]
        cycle, values = life_cycle(self._held), rare.system.values(rare.state(growth.shares))
        readings = {node: number(values[name]) for name, node in cycle.defines.items()}

        def visit(node: Expr, args: list[Expr]) -> Expr:
            return readings.get(node) or Expr(node.op, args, node.value)

        frozen = reinterpreted(self._held, cycle.rewritten(lambda root: fold([root], visit)[root]))
        if find(all_roots(frozen), *POPULATION):
            raise Undefined("it is not worked out where proportions act through self or density()")
        return self._linear(frozen, {**self._options, "target": None})

    def _of_frozen(self, key: str) -> Any:
        frozen = self._frozen
        value = frozen._needs(key)
        self._reasons |= {k: why for k, why in frozen._reasons.items() if k.startswith(f"{key}.")}
        return value

    @quantity
    def classes(self) -> list[str]:
        if self._levels[-1][0].system.has_mesh:
            raise Undefined("with proportions, a matrix is given only where there is no mesh")
        return self._of_frozen("classes")

    @quantity
    def matrix(self) -> Floats:
        """At the stable proportions."""
        self._needs("classes")
        return self._of_frozen("matrix")

    @quantity
    def sensitivity(self) -> Floats:
        """To an amount that is added to an entry, with the proportions responding."""
        size = len(self._needs("classes"))
        return np.outer(self._worth[:size], self._levels[-1][1].shares[:size])

    @quantity
    def elasticity(self) -> Floats:
        return self._needs("sensitivity") * self._needs("matrix") / self._size_of_growth()

    def _size_of_growth(self) -> float:
        """What the sensitivities are of: lambda, or in continuous time r."""
        size = self._needs("lambda_" if backends.is_discrete(self._model) else "r")
        if abs(size) < _NUDGE**2:
            raise Undefined("r is 0, so it has no proportional change")
        return size

    @quantity
    def parameters(self) -> dict[str, Record]:
        """By parameter: the sensitivity and elasticity of growth, with the proportions
        responding."""
        self._needs("r")
        return {name: self._parameter(name) for name in self._model.parameters}

    def _parameter(self, name: str) -> Record:
        value = np.array(self._model.parameters[name])[()]
        key = f"parameters.{name}"
        found = self._record(key, value=lambda: value, sensitivity=lambda: self._slopes(name))

        def elasticity() -> Any:
            if found.sensitivity is None:
                raise Undefined(self._reasons[f"{key}.sensitivity"])
            return found.sensitivity * value / self._size_of_growth()

        def of_generations() -> None:
            raise Undefined(self._why_missing(""))

        others = dict.fromkeys(("R0_sensitivity", "R0_elasticity"), of_generations)
        return Record(found | self._record(key, elasticity=elasticity, **others))

    def _slopes(self, name: str) -> Any:
        value = self._model.parameters[name]
        if self._outcomes[0] is None:
            slope = self._average.by_parameter(name).sensitivity
            is_discrete = backends.is_discrete(self._model)
            return slope * self._needs("lambda_") * self._model.step if is_discrete else slope
        if isinstance(value, tuple):
            return np.array([self._slope(f"{name}[{k}]", own) for k, own in enumerate(value)])
        return self._slope(name, value)

    def _slope(self, key: str, value: float) -> float:
        rare, growth = self._levels[-1]
        step, slopes = _NUDGE * (abs(value) or 1e-2), []
        for change in (step, -step):
            try:
                moved = rare.like(
                    rare.system.moved(self._held.with_parameters({key: value + change}))
                )
                root = self._root_of(moved)
            except InstarError:
                continue
            if root is not None:
                slopes.append((root - growth.root) / change)
        if not slopes:
            raise Undefined("the model is not valid at nearby values")
        if np.ptp(slopes) > _CORNER * abs(sum(slopes)) + _NUDGE**2 / step:
            raise Undefined("a rate has a jump or a corner at exactly this value")
        return float(np.mean(slopes))

    @cached_property
    def _has_smooth_worth(self) -> bool:
        """Where a stage is empty, the rates may have no derivative that the Jacobian would show."""
        rare, growth = self._levels[-1]
        try:
            is_finite = np.isfinite(self._worth).all()
        except Undefined:
            return False
        return bool(is_finite and rare.totals(growth.shares)[rare.units].min() > _NUDGE)

    def _root_of(self, similar: RareSystem) -> float | None:
        """To first order it is the growth in total reproductive value at the old proportions."""
        _, growth = self._levels[-1]
        if self._has_smooth_worth:
            gain = similar.change(growth.shares)[0] - self._steady_change
            if np.isfinite(gain).all():
                return growth.root + float(self._worth @ gain)
        found = similar.polished(growth.shares) or similar.settled(growth.shares, [])
        return None if found is None else found.root

    @cached_property
    def _steady_change(self) -> Floats:
        rare, growth = self._levels[-1]
        return rare.change(growth.shares)[0]

    def _why_missing(self, usual: str) -> str:
        return f"it is for linear models, and {rarity.PROPORTIONS}"

    def _errors(self) -> dict[str, Any]:
        if self.r is None:
            return {}
        if self._outcomes[0] is None:
            error = self._average.estimate[1]
        elif len(self._levels) > 1:
            (_, coarse), (_, fine) = self._levels[-2:]
            error = abs(self._rate(fine) - self._rate(coarse)) + _NUDGE**2
            # Two meshes may agree by chance. The linear model at these proportions has the same r.
            with contextlib.suppress(Undefined):
                error = max(error, 2 * abs(self._frozen._needs("r") - self.r))
        else:
            return {}
        return {"r": error, "lambda": error * self._needs("lambda_") * self._model.step}

    @cached_property
    def _late_notices(self) -> list[Notice]:
        error, wanted = self.error.get("r", 0), self._options.get("rtol", backends.DEFAULT_RTOL)
        if error <= 10 * wanted * max(abs(self.r or 0), 1) or self._outcomes[0] is None:
            return []
        return [
            Notice("accuracy", f"The finest mesh gives r an error of {error:.1g}, not {wanted:g}.")
        ]

    def _adjustable(self, key: str) -> Adjustable:
        def growth(model: Model) -> float:
            options = {**self._options, "target": None}
            return ProportionalAnalysis(model, options, self._linear)._needs("lambda_")

        return adjustable_parameter(self._model, key, growth)


def _whole(system: Dynamics) -> RareSystem:
    background = system.spread(np.where(system.is_lag, 0, np.nan_to_num(system.initial)))
    return RareSystem(system, background, system.is_stage | system.is_lag, is_linear=False)


def _readings(roots: Sequence[Expr]) -> list[Expr]:
    """The outermost."""
    return [
        node for node in walk(roots, opaque=("total", "lag")) if node.op in (*POPULATION, "lag")
    ]
