"""`analyze` in continuous time."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from instar.analysis.growth import target
from instar.analysis.growth.result import Analysis
from instar.analysis.levels.renewal import pooled, pooled_structure
from instar.analysis.levels.tables import relabelled
from instar.analysis.result import quantity
from instar.arrays import Floats, Mask
from instar.continuous.renewal import lifetimes, profiles
from instar.continuous.renewal.cohort import Cohort
from instar.continuous.renewal.fading import check_onset
from instar.continuous.renewal.ladder import Ladder
from instar.continuous.renewal.maturity import maturity
from instar.continuous.renewal.sensitivity.slopes import GROWTH_RATE, NET_REPRODUCTIVE_RATE, Slopes
from instar.continuous.renewal.solution import Renewal
from instar.discrete.demography.structure import slow_tail_notice
from instar.errors import Notice, Undefined
from instar.evaluation.evaluate import parameter_leaf, parameter_values
from instar.lifecycle.long_run.held import Rare
from instar.model.model import Model
from instar.numerics.linear.spectrum import require_dense
from instar.records import Record

_MOST_ELEMENTS = 50
"""Each element of an array costs two more evaluations at every resolution."""
_NEAR_REPLACEMENT = 1e-7
_ERRORS_FROM_REPLACEMENT = 1e3
"""With R0 this close to 1, outright or in its own errors, log(R0) / r is mostly rounding."""
_NO_GROWTH = 1e-12
_ERRORS_FROM_NO_GROWTH = 10
"""The same for r and 0."""


class ContinuousAnalysis(Analysis):
    """The analysis of the renewal equation."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._notices += self._rare.notices
        self._estimates: dict[str, Any] = {}
        with contextlib.suppress(Undefined), np.errstate(all="ignore"):
            self._notices += self._ladder.notices
            self._notices += self._decline_notices()
            if not self._finest.network.meshes:
                self._notices += self._reducibility()
            self._notices += self._unreached_notices()
        if options.get("target") is not None:
            self.target  # noqa: B018  (a bad name is reported now, not on first use)

    def _decline_notices(self) -> list[Notice]:
        finest = self._finest
        if not all(rung.decline for rung in self._ladder.rungs):
            return []
        rate, error = self._ladder.limit(lambda rung: rung.r)
        breeding, _ = self._ladder.limit(lambda rung: rung.decline and rung.decline.breeding_rate())
        where = finest.network.stages_of(np.flatnonzero(finest.slowest))
        if -math.inf < breeding < rate - error:
            messages = [slow_tail_notice(where, "r", breeding).message]
        elif finest.tail and (math.isfinite(breeding) or rate == 0):
            messages = [f"In the long run r is set by the few who linger longest in {where}."]
        else:
            return []
        if rate == 0 and not finest.immortal.any():
            messages.append("Numbers do fall, but more slowly than any exponential.")
        return [Notice("slow_tail", " ".join(messages))]

    def _reducibility(self) -> list[Notice]:
        if not self._finest.depends_on_start:
            return []
        message = (
            "The life cycle is reducible: these results are for its fastest-growing part, and the "
            "long run depends on the start."
        )
        return [Notice("reducible", message)]

    @cached_property
    def _rare(self) -> Rare:
        return Rare(self._model, self._options.get("at"))

    @cached_property
    def _ladder(self) -> Ladder:
        known = parameter_values(self._model)
        return Ladder(
            self._rare.lives(), known, self._newborn_shares(), self._options.get("rtol", 1e-6)
        )

    @property
    def _finest(self) -> Renewal:
        return self._ladder.rungs[-1]

    def _limit(self, key: str, measure: Callable[[Renewal], Any]) -> Any:
        value, self._estimates[key] = self._ladder.limit(measure)
        return value

    def _by_stage(self, key: str, measure: Callable[[Renewal], Floats]) -> dict[str, Any]:
        values = self._limit(key, measure)
        self._estimates[key] = float(np.nanmax(self._estimates[key], initial=0))
        return {
            name: None if math.isnan(x) else max(x, 0.0)
            for name, x in zip(self._row_names, values.tolist(), strict=False)
        }

    @property
    def _row_names(self) -> list[str]:
        """Of values by stage. Only those on entry go on to the stages that have levels."""
        return [*self._model.stages, *self._families.members]

    def _errors(self) -> dict[str, Any]:
        self.undefined  # noqa: B018  (works out every key)
        estimates = relabelled(self._estimates, self._families.labelled)
        return self._nested(estimates | self._pooled_errors())

    def _pooled_errors(self) -> dict[str, float]:
        families = self._families
        found: dict[str, float] = {}
        if not families.members or self.stable_distribution is None:
            return found
        found["by_level.stable_distribution"] = self._estimates["stable_distribution"]
        for key in self._estimates.keys() & {"stable_distribution", "reproductive_value"}:
            _, errors = self._ladder.limit(partial(pooled_structure, families=families, key=key))
            found[key] = float(np.nanmax(errors, initial=self._estimates[key]))
        if "by_state" in self._estimates:
            found["by_state"] = self._estimates["by_state"] * max(
                map(len, families.members.values())
            )
        return found

    @quantity
    def lambda_(self) -> float:
        """exp(r): the growth factor per time unit."""
        growth = float(np.exp(self._needs("r")))
        self._estimates["lambda"] = growth * self._estimates["r"]
        return growth

    @quantity
    def r(self) -> float:
        """The long-run growth rate per time unit, from the Euler-Lotka equation."""
        return self._limit("r", lambda rung: rung.r)

    @quantity
    def R0(self) -> float:
        """Growth per generation: the spectral radius of the next-generation operator."""
        return self._limit("R0", Renewal.net_reproductive_rate)

    @quantity
    def generation_time(self) -> Record:
        """`replacement` is log(R0) / r; `cohort` the mean age at which a cohort's offspring are
        born; `parent_age` the mean age of parents in the stable population."""
        return self._record(
            "generation_time",
            replacement=self._replacement_time,
            cohort=lambda: self._limit("generation_time.cohort", Renewal.cohort_time),
            parent_age=lambda: self._limit("generation_time.parent_age", Renewal.parent_age),
        )

    def _replacement_time(self) -> float:
        rate = self._needs("r")
        net = self._needs("R0")
        if net == 0:
            raise Undefined("R0 is 0")
        key = "generation_time.replacement"
        if abs(net - 1) < _NEAR_REPLACEMENT + _ERRORS_FROM_REPLACEMENT * self._estimates["R0"]:
            time = self._limit(key, Renewal.parent_age)  # the limit of 0 / 0
            self._estimates[key] += time * abs(net - 1)
            return time
        if rate * math.log(net) <= 0:
            raise Undefined("r is set by survival alone")
        if self._finest.tail:
            self._needs("reproductive_value")  # which exists if the decline is simply exponential
        time = math.log(net) / rate
        error_of_log = self._estimates["R0"] / net
        self._estimates[key] = (error_of_log + time * self._estimates["r"]) / abs(rate)
        return time

    @quantity
    def life_expectancy(self) -> float:
        """A newborn's mean lifespan."""
        return self._limit("life_expectancy", Renewal.life_expectancy)

    @quantity
    def remaining_life(self) -> dict[str, float | None]:
        """Life expectancy on entering each stage."""
        found = self._by_stage(
            "remaining_life", lambda rung: pooled(rung, self._families).remaining_life()
        )
        self._reasons |= {
            f"remaining_life.{n}": self._finest.why_infinite for n, x in found.items() if x is None
        }
        return found

    @quantity
    def lifespan(self) -> Record:
        """The mean and variance of a newborn's lifespan, and of the life left on entering a
        stage."""
        return self._moments("lifespan", lifetimes.lifespan, self._finest.immortal)

    @quantity
    def lifetime_offspring(self) -> Record:
        """The same for offspring. Plain births come singly; an event's follow its `litter`."""
        return self._moments("lifetime_offspring", lifetimes.offspring, self._finest.endless_births)

    def _moments(self, key: str, measure: Callable[[Renewal], Floats], is_infinite: Mask) -> Record:
        finest = pooled(self._finest, self._families)
        if finest.at_birth(is_infinite * 1.0) > 0:
            raise Undefined(finest.why_infinite)
        (means, variances), (mean_errors, variance_errors) = self._ladder.side_limit(
            lambda rung: measure(pooled(rung, self._families)),
            sizes=lambda found: np.array([found[0], found[1] + found[0] ** 2]),
        )
        reasons = [
            finest.why_infinite if share > 0 else lifetimes.HEAVY_TAIL
            for share in finest.on_entry(is_infinite * 1.0)
        ]

        def by_stage(part: str, values: Floats, errors: Floats) -> dict[str, float | None]:
            self._estimates[f"{key}.{part}"] = float(np.nanmax(errors, initial=0))
            found = {
                name: self._given(f"{key}.{part}.{name}", value, reason)
                for name, value, reason in zip(self._row_names, values, reasons, strict=True)
            }
            return self._families.stages_first(found)

        return Record(
            mean=self._given(f"{key}.mean", means[0], error=mean_errors[0]),
            variance=self._given(f"{key}.variance", variances[0], error=variance_errors[0]),
            mean_by_stage=by_stage("mean_by_stage", means[1:], mean_errors[1:]),
            variance_by_stage=by_stage("variance_by_stage", variances[1:], variance_errors[1:]),
        )

    def _given(
        self, key: str, value: float, reason: str = lifetimes.HEAVY_TAIL, error: float | None = None
    ) -> float | None:
        """A figure that cannot be negative. If it is NaN it is withheld, for this reason."""
        if math.isnan(value):
            self._reasons[key] = reason
            return None
        if error is not None:
            self._estimates[key] = float(error)
        return max(float(value), 0.0)

    @quantity
    def maturity(self) -> Record:
        """The `chance` that a newborn reaches a state with a birth rate above 0, or has an event
        with births; and for those who do the mean `age` then, and its variance. It is withheld if
        fertility fades in."""
        check_onset(self._finest, self._ladder.lives)
        (chance, age, variance), errors = self._ladder.side_limit(
            maturity, sizes=lambda found: np.array([found[0], found[1], found[2] + found[1] ** 2])
        )
        reason = "a newborn never matures" if chance == 0 else lifetimes.HEAVY_TAIL
        return Record(
            chance=self._given("maturity.chance", min(chance, 1), reason, errors[0]),
            age=self._given("maturity.age", age, reason, errors[1]),
            age_variance=self._given("maturity.age_variance", variance, reason, errors[2]),
        )

    @quantity
    def stable_distribution(self) -> dict[str, float]:
        """Each stage's long-run share of the population."""
        return self._by_stage("stable_distribution", Renewal.stable_distribution)

    @quantity
    def reproductive_value(self) -> dict[str, float]:
        """The mean worth of an individual of each stage, where the population's mean is 1."""
        return self._by_stage("reproductive_value", Renewal.reproductive_value)

    @quantity
    def by_state(self) -> dict[str, Record]:
        """The stable density and the reproductive value over age or size."""
        found, self._estimates["by_state"] = profiles.by_state(self._ladder)
        return found

    @quantity
    def life_table(self) -> Record:
        """A cohort's `survivorship` and `fertility` by `age`."""
        found, self._estimates["life_table"] = self._cohort.life_table()
        return found

    @quantity
    def longevity(self) -> float:
        """The age by which under 1% of a cohort is left."""
        age, self._estimates["longevity"] = self._cohort.longevity()
        return age

    @cached_property
    def _cohort(self) -> Cohort:
        return Cohort(self._ladder, self._needs("life_expectancy"))

    @quantity
    def classes(self) -> list[str]:
        """The rows and columns of `matrix`, `sensitivity` and `elasticity`."""
        if any(life.traits for life in self._ladder.lives.values()):
            raise Undefined("a model with delays or traits has no matrix of rates; see parameters")
        require_dense(len(self._model.stages), "a full matrix")
        return list(self._model.stages)

    @quantity
    def matrix(self) -> Floats:
        """The matrix of rates Q in dn/dt = Q n, if all stages are plain."""
        self._needs("classes")
        network = self._finest.network
        return (network.moves + network.births).dense() - np.diag(network.loss)

    @quantity
    def sensitivity(self) -> Floats:
        """dr / dq_ij."""
        self._needs("classes")
        left, right = (
            list(self._needs(key).values()) for key in ("reproductive_value", "stable_distribution")
        )
        if None in left + right:
            raise Undefined("it is beyond the range of floating point")
        return np.outer(left, right)

    @quantity
    def elasticity(self) -> Floats:
        """d log r / d log q_ij. The entries add up to 1."""
        return self._needs("sensitivity") * self._needs("matrix") / self._nonzero_rate()

    def _nonzero_rate(self) -> float:
        if abs(self._needs("r")) <= _NO_GROWTH + _ERRORS_FROM_NO_GROWTH * self._estimates["r"]:
            raise Undefined("r is 0, so it has no proportional change")
        return self._needs("r")

    @quantity
    def damping_ratio(self) -> float:
        """exp(r - the real part of the second eigenvalue), if all stages are plain."""
        roots = np.sort(np.linalg.eigvals(self._needs("matrix")).real)
        if len(roots) < 2:
            raise Undefined("there is only one stage")
        return float(np.exp(roots[-1] - roots[-2]))

    @quantity
    def imprimitivity(self) -> int:
        raise Undefined("it belongs to discrete time")

    @quantity
    def parameters(self) -> dict[str, Record]:
        """By parameter: the sensitivity and elasticity of r and of R0."""
        if not self._model.parameters:
            return {}
        of_r = Slopes(self._ladder, GROWTH_RATE)
        of_net_rate = Slopes(self._ladder, NET_REPRODUCTIVE_RATE)
        return {name: self._parameter(name, of_r, of_net_rate) for name in self._model.parameters}

    def _parameter(self, name: str, of_r: Slopes, of_net_rate: Slopes) -> Record:
        node = parameter_leaf(self._model, name)
        value = self._ladder.known[node]

        def slope(key: str, slopes: Slopes) -> Any:
            if np.size(value) > _MOST_ELEMENTS:
                raise Undefined(f"it is only worked out for arrays of up to {_MOST_ELEMENTS}")
            found, self._estimates[f"parameters.{name}.{key}"] = slopes.by(node)
            return found

        found = self._record(
            f"parameters.{name}",
            value=lambda: value,
            sensitivity=lambda: slope("sensitivity", of_r),
            R0_sensitivity=lambda: slope("R0_sensitivity", of_net_rate),
        )

        def elasticity(key: str, size: Callable[[], float]) -> Any:
            if found[key] is None:
                raise Undefined(self._reasons[f"parameters.{name}.{key}"])
            return found[key] * value / size()

        rest = self._record(
            f"parameters.{name}",
            elasticity=lambda: elasticity("sensitivity", self._nonzero_rate),
            R0_elasticity=lambda: elasticity("R0_sensitivity", lambda: self._needs("R0")),
        )
        return Record(found | rest)

    def _adjustable(self, key: str) -> target.Adjustable:
        def growth(model: Model) -> float:
            return ContinuousAnalysis(model, {**self._options, "target": None})._needs("lambda_")

        return target.adjustable_parameter(self._model, key, growth)
