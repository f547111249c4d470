"""`analyze` in discrete time."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.growth import target
from instar.analysis.growth.result import Analysis
from instar.analysis.result import quantity
from instar.arrays import Floats, Mask
from instar.discrete.demography import sensitivity, structure, transients
from instar.discrete.demography.age_schedules import Cohort, demetrius_entropy
from instar.discrete.demography.breeding import before_breeding, check_onset, litter_moments
from instar.discrete.demography.lifetime import Lifetime
from instar.discrete.projection.matrix import SteadyRates
from instar.discrete.stepping.stepper import initial_vector
from instar.errors import Notice, Undefined
from instar.model.model import Model
from instar.numerics.linear.operators import spectrum_of
from instar.numerics.linear.spectrum import NO_LOOP, require_dense
from instar.numerics.tolerances import TINY
from instar.records import Record


class DiscreteAnalysis(Analysis):
    """The analysis of a projection matrix. Times are in time units."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._step = model.step
        self._layout = self._rates.layout
        self._newborn = self._start_of_life()
        try:
            found = self._structure_notices()
        except Undefined as reason:
            found = [Notice("no_growth_rate", f"There is no growth rate: {reason}.")]
        self._notices += self._rates.notices + found + self._early_notices()
        if options.get("target") is not None:
            self.target  # noqa: B018  (a bad name is reported now, not on first use)

    @cached_property
    def _rates(self) -> SteadyRates:
        return SteadyRates(self._model, self._options.get("at"))

    def _start_of_life(self) -> Floats | None:
        return self._layout.on_entry(self._newborn_shares())

    def _structure_notices(self) -> list[Notice]:
        found = structure.structure_notices(self._growth, self._layout)
        return found + structure.decline_notices(self._growth, self._rates.projection)

    def _early_notices(self) -> list[Notice]:
        """Those that are cheap enough to look for at once."""
        return self._lifetime_notices()

    def _lifetime_notices(self) -> list[Notice]:
        notices = []
        with contextlib.suppress(Undefined):
            if self._life.immortal.any():
                notices.append(
                    Notice("immortal", f"Lifespans are infinite: {self._life.never_die}.")
                )
            if not self._life.births and self._newborn is None:
                message = (
                    f"Nothing reproduces, so life is taken to start in {self._layout.names[0]}."
                )
                notices.append(
                    Notice("no_births", f"{message} Choose another stage with --newborn.")
                )
        return notices

    @cached_property
    def _growth(self) -> Any:
        return spectrum_of(self._rates.projection.matrix)

    @cached_property
    def _life(self) -> Lifetime:
        return Lifetime(self._rates.projection, self._newborn)

    @cached_property
    def _cohort(self) -> Cohort:
        return Cohort(self._life)

    @cached_property
    def _deviation(self) -> Floats:
        return sensitivity.deviation(self._growth)

    @quantity
    def lambda_(self) -> float:
        """The factor by which the population grows each step: the matrix's spectral radius."""
        return self._growth.root

    @quantity
    def r(self) -> float:
        """log(lambda) / step, the growth rate per time unit."""
        if self._growth.root == 0:
            raise Undefined(NO_LOOP)
        return math.log(self._growth.root) / self._step

    @quantity
    def R0(self) -> float:
        """Growth per generation: the spectral radius of F (I - U)^-1, with clones in F."""
        return self._life.net_reproductive_rate

    @quantity
    def generation_time(self) -> Record:
        """Three rival definitions, which agree when lambda is 1 and newborns are of one kind.

        `replacement` is log(R0) / r. `cohort` is the mean age at which a cohort's offspring are
        born. `parent_age` is lambda / (v F w), the mean age of parents in the stable population.
        """
        life = self._life
        return self._record(
            "generation_time",
            replacement=self._replacement_time,
            cohort=lambda: self._step * life.mean_age_of_births(),
            parent_age=self._parent_age,
        )

    def _parent_age(self) -> float:
        renewal = self._growth.left @ (self._life.births @ self._growth.right)
        if renewal == 0:
            raise Undefined(
                "growth is set by survival alone, in stages whose offspring never return"
            )
        return float(self._step * self._growth.root / renewal)

    def _replacement_time(self) -> float:
        rate = self._needs("r")
        per_generation = self._needs("R0")
        if per_generation == 0:
            raise Undefined("R0 is 0")
        if abs(rate * self._step) < 1e-9 and abs(per_generation - 1) < 1e-6:
            return self._parent_age()  # the limit of 0 / 0
        if math.log(per_generation) * rate <= 0 or abs(rate * self._step) < 1e-9:
            raise Undefined(self._life.never_die)
        return math.log(per_generation) / rate

    @quantity
    def life_expectancy(self) -> float:
        """The censuses at which a newborn is alive, the first included, times the step.

        With birth flow some die before their first census, and this is the demographer's e0.
        """
        return self._needs("lifespan").mean

    @quantity
    def remaining_life(self) -> dict[str, float | None]:
        return self._on_entry(
            "remaining_life", self._step * self._life.remaining, self._life.immortal
        )

    def _on_entry(self, key: str, values: Floats, infinite: Mask) -> dict[str, float | None]:
        starts = self._layout.starts
        found: dict[str, float | None] = dict(self._layout.by_stage(self._on_entry_values(values)))
        reason = self._life.never_die if infinite.any() else ""
        if infinite[starts].all():
            raise Undefined(reason)
        for stage in np.flatnonzero(infinite[starts]):
            found[self._layout.names[stage]] = None
            self._reasons[f"{key}.{self._layout.names[stage]}"] = reason
        return found

    def _on_entry_values(self, values: Floats) -> Floats:
        return values[self._layout.starts]

    def _moments(self, key: str, mean: Floats, variance: Floats, infinite: Mask) -> Record:
        centre, spread = self._life.of_newborn(mean, variance, infinite)
        among = (mean - self._on_entry_values(mean)[self._layout.stage_of]) ** 2
        return Record(
            mean=centre,
            variance=spread,
            mean_by_stage=self._on_entry(f"{key}.mean_by_stage", mean, infinite),
            variance_by_stage=self._on_entry(
                f"{key}.variance_by_stage", variance + among, infinite
            ),
        )

    @quantity
    def lifespan(self) -> Record:
        life = self._life
        step = self._step
        counted = self._moments(
            "lifespan", step * life.remaining, step**2 * life.lifespan_variance, life.immortal
        )
        share = self._model.newborn_survival
        if share == 1 or self._options.get("newborn") is not None:
            return counted
        # The rest are alive at no census.
        variance = share * (counted.variance + (1 - share) * counted.mean**2)
        return Record(**{**counted, "mean": share * counted.mean, "variance": variance})

    @quantity
    def lifetime_offspring(self) -> Record:
        """The same for offspring. Litters follow `litter`, and are independent of the parent's fate
        unless both come from one event."""
        life = self._life
        variance = life.offspring_variance(*litter_moments(self._rates))
        return self._moments("lifetime_offspring", life.offspring, variance, life.endless_births)

    @quantity
    def maturity(self) -> Record:
        """The `chance` that a newborn reaches a class that breeds, and for those who do the mean
        `age` at first breeding and its variance. The first census interval is age 1."""
        life = self._life
        breeding, quiet = before_breeding(self._rates)
        check_onset(self._rates, life, breeding, quiet)
        chance, age, variance = life.maturity(breeding, quiet)

        def of_those_who_do(value: float) -> float:
            if chance == 0:
                raise Undefined("a newborn never matures")
            return value

        return self._record(
            "maturity",
            chance=lambda: chance,
            age=lambda: of_those_who_do(self._step * age),
            age_variance=lambda: of_those_who_do(self._step**2 * variance),
        )

    @quantity
    def longevity(self) -> float:
        return self._cohort.longevity()

    @quantity
    def entropy(self) -> Record:
        """`keyfitz` is -sum(l log l) / sum(l). `keyfitz_discrete`, the life lost per death over
        life expectancy, is exactly 1 for constant mortality. `demetrius` is the entropy of the
        terms of the Euler-Lotka equation, and 0 for a species that breeds at one age."""
        cohort = self._cohort
        return self._record(
            "entropy",
            keyfitz=cohort.keyfitz_entropy,
            keyfitz_discrete=cohort.discrete_keyfitz_entropy,
            demetrius=lambda: demetrius_entropy(self._needs("euler_lotka").terms),
        )

    @quantity
    def life_table(self) -> Record:
        """A cohort by age, until a millionth of it and of its offspring is left."""
        return self._cohort.life_table()

    @quantity
    def euler_lotka(self) -> Record:
        terms = self._cohort.euler_lotka_terms(self._growth)
        return Record(
            age=self._step * np.arange(1, len(terms) + 1), terms=terms, sum=float(terms.sum())
        )

    @quantity
    def irreducible(self) -> bool:
        return self._growth.irreducible

    @quantity
    def primitive(self) -> bool:
        return self._growth.irreducible and self._growth.period == 1

    @quantity
    def imprimitivity(self) -> int:
        return self._growth.period

    @quantity
    def damping_ratio(self) -> float:
        if self._growth.subdominant == 0:
            raise Undefined(
                "there is no other eigenvalue above 0, so convergence is exact within a few steps"
            )
        return self._growth.root / self._growth.subdominant

    @quantity
    def stable_distribution(self) -> dict[str, float]:
        return self._layout.by_stage(self._layout.totals(self._growth.right))

    @quantity
    def reproductive_value(self) -> dict[str, float]:
        """An individual's worth to the future population, where the average is 1. Within a stage
        it is averaged over the stable distribution."""
        layout = self._layout
        left = self._growth.left
        shares = layout.totals(self._growth.right)
        means = layout.totals(left * self._growth.right) / shares
        return layout.by_stage(
            np.where((shares > TINY) & (layout.sizes > 1), means, left[layout.starts])
        )

    @quantity
    def by_state(self) -> dict[str, Record]:
        """The stable distribution and reproductive value over age and traits. The first is a
        density, whose sum with the `weights` is the stage's share."""
        return {name: self._curves(name) for name in self._layout.names if self._layout.axes(name)}

    def _curves(self, name: str) -> Record:
        layout = self._layout
        axes = layout.axes(name)
        span = layout.span(name)
        shape = [len(points) for points in axes.values()]
        curves = self._record(
            f"by_state.{name}",
            stable_distribution=lambda: layout.densities(name, self._growth.right[span]),
            reproductive_value=lambda: self._growth.left[span].reshape(shape),
        )
        return Record(axes | curves | {"weights": layout.volumes(name).reshape(shape)})

    @quantity
    def limits_by_start(self) -> list[Record]:
        return structure.limits_by_start(self._growth, self._layout)

    @quantity
    def classes(self) -> list[str]:
        require_dense(self._layout.size, "a full matrix")
        return self._layout.labels()

    @quantity
    def matrix(self) -> Floats:
        """The projection matrix. Columns are the class of origin."""
        self._needs("classes")
        return self._rates.projection.matrix.dense()

    @quantity
    def sensitivity(self) -> Floats:
        """d lambda / d a_ij = v_i w_j, also for entries that are 0."""
        self._needs("classes")
        return np.outer(self._growth.left, self._growth.right)

    @quantity
    def elasticity(self) -> Floats:
        """d log lambda / d log a_ij. The entries add up to 1."""
        return self._needs("sensitivity") * self._needs("matrix") / self._growth.root

    @quantity
    def second_derivatives(self) -> Record:
        return sensitivity.second_derivatives(
            self._growth, lambda: self._deviation, self._layout.label
        )

    @quantity
    def parameters(self) -> dict[str, Record]:
        """By parameter: the sensitivity and elasticity of lambda and of R0, and lambda's second
        derivative. An array has a sensitivity for each element."""
        return {name: self._parameter(name) for name in self._model.parameters}

    def _effect(self, name: str) -> Any:
        return sensitivity.ParameterEffect(self._rates, name)

    def _parameter(self, name: str) -> Record:
        effect = self._effect(name)

        def of_growth() -> Any:
            return effect.slope(sensitivity.growth_gradient(self._growth))

        def of_generation() -> Any:
            return effect.slope(sensitivity.net_reproduction_gradient(self._life))

        return self._record(
            f"parameters.{name}",
            value=lambda: effect.value,
            sensitivity=of_growth,
            elasticity=lambda: of_growth() * effect.value / self._growth.root,
            R0_sensitivity=of_generation,
            R0_elasticity=lambda: of_generation() * effect.value / self._needs("R0"),
            second_derivative=lambda: effect.curvature(self._growth, lambda: self._deviation),
        )

    @quantity
    def transients(self) -> Record:
        initial = initial_vector(self._rates.transitions)
        course = transients.Transients(self._growth, initial if initial.any() else None, self._step)
        return self._record(
            "transients",
            reactivity=course.reactivity,
            amplification=lambda: self._extreme("amplification", lambda: course.extreme(1)),
            attenuation=lambda: self._extreme("attenuation", lambda: course.extreme(-1)),
            inertia=course.inertia,
            momentum=lambda: transients.momentum(self._life, self._growth.right),
            time_to_converge=lambda: self._step * transients.time_to_converge(self._growth),
        )

    def _extreme(self, name: str, compute: Callable[[], Record]) -> Record:
        found = compute()
        for key in (key for key, value in found.items() if value is None):
            self._reasons[f"transients.{name}.{key}"] = (
                "the extreme is approached only in the long run"
            )
        return found

    def _adjustable(self, key: str) -> target.Adjustable:
        if key.partition("[")[0] not in self._model.parameters:
            return target.adjustable_entries(self._rates, key)
        return target.adjustable_parameter(self._model, key, self._growth_of)

    def _growth_of(self, model: Model) -> float:
        rates = SteadyRates(model, self._options.get("at"))
        growth = spectrum_of(rates.projection.matrix).root
        if any(notice.code == "survival_above_one" for notice in rates.notices):
            raise Undefined("survival is above 1")
        return growth
