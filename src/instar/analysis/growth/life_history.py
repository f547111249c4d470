"""`analyze` in discrete time: growth rates, and the life of a newborn that gives them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from instar.analysis.growth.result import Analysis
from instar.analysis.levels.entering import Entrants
from instar.analysis.result import quantity
from instar.arrays import Floats, Mask
from instar.discrete.demography import structure
from instar.discrete.demography.age_schedules import Cohort, demetrius_entropy
from instar.discrete.demography.breeding import before_breeding, check_onset, litter_moments
from instar.discrete.demography.lifetime import Lifetime
from instar.discrete.projection.matrix import SteadyRates
from instar.errors import Notice, Undefined
from instar.model.model import Model
from instar.numerics.linear.operators import spectrum_of
from instar.numerics.linear.spectrum import NO_LOOP
from instar.records import Record


class DiscreteLifeHistory(Analysis):
    """The first part of `DiscreteAnalysis`. Times are in time units."""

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
        remaining = self._step * self._life.remaining
        by_level = self._on_entry("remaining_life", remaining, self._life.immortal)
        pooled = self._entrants.means(self._as_entered(remaining))
        return self._with_families("remaining_life", by_level, pooled, self._life.immortal)

    @cached_property
    def _entrants(self) -> Entrants:
        return Entrants(self._families, self._life, self._layout.names, self._layout.stage_of)

    def _as_entered(self, values: Floats) -> Floats:
        """What counts for one who enters each class: the value in its stage's first."""
        return values[self._layout.starts][self._layout.stage_of]

    def _with_families(
        self, key: str, by_level: dict[str, float | None], pooled: Floats, infinite: Mask
    ) -> dict[str, float | None]:
        found = dict(by_level)
        endless = self._entrants.means(self._as_entered(infinite * 1.0)) > 0
        for name, value, is_endless in zip(self._entrants.names, pooled, endless, strict=True):
            found[name] = None if is_endless else float(value)
            if is_endless:
                self._reasons[f"{key}.{name}"] = self._life.never_die
        return self._families.stages_first(found)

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

        def by_stage(part: str, values: Floats, pooled: Floats) -> dict[str, float | None]:
            by_level = self._on_entry(f"{key}.{part}", values, infinite)
            return self._with_families(f"{key}.{part}", by_level, pooled, infinite)

        entered = self._as_entered(mean)
        spreads = self._entrants.variances(entered, self._as_entered(variance))
        return Record(
            mean=centre,
            variance=spread,
            mean_by_stage=by_stage("mean_by_stage", mean, self._entrants.means(entered)),
            variance_by_stage=by_stage("variance_by_stage", variance + among, spreads),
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
