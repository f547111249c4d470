"""The keys that `analyze` gives for every kind of model, and their definitions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Literal

from instar.analysis.growth.target import Adjustable, solve_for
from instar.analysis.levels import tables
from instar.analysis.result import (
    Result,
    Table,
    columns_to_table,
    flattened,
    frame,
    labelled_matrix,
    quantity,
)
from instar.arrays import Floats
from instar.errors import InputError, Notice, Undefined, listing, located
from instar.lifecycle.long_run import reach
from instar.model import fields
from instar.model.from_matrices import counts_by_stage
from instar.records import Record

if TYPE_CHECKING:
    import pandas as pd

_BY_STAGE = ("stable_distribution", "reproductive_value", "remaining_life")
_MATRICES = ("matrix", "sensitivity", "elasticity")
_STATIONARY = 1e-13
"""A growth rate this near 0 is rounding error."""

_IN_STEPS = "it is worked out only in discrete time"
_FOR_KERNELS = "it is worked out only for stages with a state in discrete time"
_NO_CYCLE = "no cycle was given"


def _by_kind(definition: str, otherwise: str = _IN_STEPS) -> quantity[Any]:
    """A key that each kind of model works out in its own way, or else withholds for this reason."""

    def withhold(result: Analysis) -> Any:
        raise Undefined(result._why_missing(otherwise))

    withhold.__doc__ = definition
    return quantity(withhold)


class Analysis(Result):
    """The long-run growth of a population and the life of its individuals.

    Every kind of model has all of these keys. One that does not apply is None, and `undefined`
    says why. Times are in time units. The manual's page on `analyze` has the full definitions.
    """

    _command = "analyze"

    lambda_: quantity[float] = _by_kind(
        "The long-run growth factor per step, or in continuous time per time unit."
    )
    r: quantity[float] = _by_kind("The long-run growth rate per time unit.")
    R0: quantity[float] = _by_kind(
        "Growth per generation: the spectral radius of the next-generation matrix."
    )
    generation_time: quantity[Record] = _by_kind(
        "Three rival definitions: `replacement`, `cohort` and `parent_age`."
    )
    life_expectancy: quantity[float] = _by_kind("A newborn's mean lifespan.")
    remaining_life: quantity[dict[str, float | None]] = _by_kind(
        "Life expectancy on entering each stage."
    )
    lifespan: quantity[Record] = _by_kind(
        "The `mean` and `variance` for a newborn, and of the life left on entering each stage."
    )
    lifetime_offspring: quantity[Record] = _by_kind("The same for the number of offspring.")
    maturity: quantity[Record] = _by_kind(
        "The `chance` that a newborn lives to breed, and the mean `age` and its variance."
    )
    longevity: quantity[float] = _by_kind(
        "The time after the first census at which under 1% of a cohort is left."
    )
    entropy: quantity[Record] = _by_kind("`keyfitz`, `keyfitz_discrete` and `demetrius`.")
    life_table: quantity[Record] = _by_kind("A cohort's `survivorship` and `fertility` by `age`.")
    euler_lotka: quantity[Record] = _by_kind(
        "The terms lambda^-x l_x f_x by age, which add up to 1."
    )
    irreducible: quantity[bool] = _by_kind("Whether every class leads to every other.")
    primitive: quantity[bool] = _by_kind("Whether the life cycle is irreducible and not periodic.")
    imprimitivity: quantity[int] = _by_kind(
        "The period, in steps, of the part of the life cycle that sets lambda; 1 if it has none."
    )
    damping_ratio: quantity[float] = _by_kind(
        "Lambda over the modulus of the second eigenvalue. It is 1 where nothing converges."
    )
    stable_distribution: quantity[dict[str, float]] = _by_kind(
        "Each stage's long-run share of the population."
    )
    reproductive_value: quantity[dict[str, float]] = _by_kind(
        "An individual's worth to the future population, by stage, where the average is 1."
    )
    by_state: quantity[dict[str, Record]] = _by_kind(
        "The stable distribution and reproductive value over age and traits, by stage."
    )
    limits_by_start: quantity[list[Record]] = _by_kind(
        "The growth rate and limiting distribution from each group of starting classes."
    )
    classes: quantity[list[str]] = _by_kind(
        "The rows and columns of `matrix`, `sensitivity` and `elasticity`."
    )
    matrix: quantity[Floats] = _by_kind(
        "The projection matrix, or the matrix of rates. Columns are the class of origin."
    )
    sensitivity: quantity[Floats] = _by_kind(
        "The derivative of lambda, or in continuous time of r, by each entry of `matrix`."
    )
    elasticity: quantity[Floats] = _by_kind("The same in proportion. The entries add up to 1.")
    second_derivatives: quantity[Record] = _by_kind(
        "The Hessian `matrix` of lambda over the non-zero `entries`."
    )
    parameters: quantity[dict[str, Record]] = _by_kind(
        "By parameter: the `sensitivity` and `elasticity` of growth, and those of R0."
    )
    transients: quantity[Record] = _by_kind(
        "Reactivity, amplification, attenuation and inertia, relative to steady growth at lambda; "
        "momentum; and the time for transients to fall to 1%."
    )
    eviction: quantity[dict[str, float]] = _by_kind(
        "By stage: the share of the stable population's arrivals that fall outside its range.",
        _FOR_KERNELS,
    )
    mean_state: quantity[dict[str, Record]] = _by_kind(
        "By stage and trait, its mean: `stable`, `at_reproduction` and `at_death`.", _FOR_KERNELS
    )
    kernel: quantity[Record] = _by_kind(
        "The `kernel`, `sensitivity` and `elasticity` as densities over `nodes`.", _FOR_KERNELS
    )
    cycle_growth: quantity[float] = _by_kind("The growth factor over one whole cycle.", _NO_CYCLE)
    phases: quantity[list[Record]] = _by_kind(
        "For each step of a cycle: its matrix, eigenvectors and sensitivities.", _NO_CYCLE
    )

    @quantity
    def by_level(self) -> Record:
        """With groups: the `stable_distribution` over the levels of the stages."""
        if not self._families.members:
            raise Undefined("no stage has levels")
        return self._record(
            "by_level", stable_distribution=lambda: self._needs("stable_distribution")
        )

    def _in_users_names(self, key: str, value: Any) -> Any:
        families = self._families
        match key:
            case "stable_distribution":
                return tables.summed(families, value)
            case "remaining_life":
                return families.stages_first(value)
            case "limits_by_start":
                return [tables.with_summed_limit(families, limit) for limit in value]
            case "by_state":
                shown = tables.with_pooled_curves(families, value)
                reason = "its levels differ in their ages or meshes"
            case "reproductive_value":
                shares = self.stable_distribution and self._needs("stable_distribution")
                shown = tables.with_means(families, value, shares or {})
                reason = "it needs the value and the stable share of every level"
            case _:
                return super()._in_users_names(key, value)
        self._reasons |= {f"{key}.{n}": reason for n in shown.keys() - value if shown[n] is None}
        return shown

    @quantity
    def doubling_time(self) -> float:
        """log(2) / r, for a growing population."""
        return self._time_to_change(1)

    @quantity
    def halving_time(self) -> float:
        """log(2) / -r, for a declining population."""
        return self._time_to_change(-1)

    @quantity
    def target(self) -> Record:
        """The value of `vary` that gives the `target` lambda."""
        wanted = self._options.get("target")
        if wanted is None:
            raise Undefined("none was asked for; use --target with --vary")
        key = self._options["vary"]
        varied = self._adjustable(key)
        value = solve_for(varied, wanted)
        change = value - varied.present
        return Record({"lambda": wanted, "vary": key, "value": value, "change": change})

    @quantity
    def intervals(self) -> dict[str, Record]:
        """The `mean` and 95% `interval` of the main figures over the draws of uncertain
        parameters."""
        raise Undefined("no uncertainty was given")

    def _unreached_notices(self) -> list[Notice]:
        """For analyses that do not look at the graph of the classes themselves."""
        if len(self._model.stages) < 2 or any(own.code == "reducible" for own in self._notices):
            return []
        if not (missed := reach.unreached(self._model)):
            return []
        message = (
            f"The life cycle is reducible, and the start never reaches {listing(missed)}. These "
            "results are for its fastest-growing part, so a run may grow more slowly."
        )
        return [Notice("reducible", message)]

    def _why_missing(self, usual: str) -> str:
        """The reason for a key that this kind of analysis does not work out."""
        return usual

    def _adjustable(self, key: str) -> Adjustable:
        raise NotImplementedError

    def _newborn_shares(self) -> Floats | None:
        choice = self._options.get("newborn")
        if choice is None:
            return None
        with located("newborn"):
            counts = {choice: 1} if isinstance(choice, str) else choice
            shares = counts_by_stage(list(self._model.stages), self._over_levels(counts))
            if not shares.any():
                raise InputError("", "all the shares are 0", "Name a stage.")
        return shares / shares.sum()

    def _over_levels(self, counts: Any) -> Any:
        """A share for a name that covers several levels is split evenly among them."""
        families = self._families
        if not families.members:
            return counts
        if not hasattr(counts, "keys"):
            if len(fields.sequence(counts)) != len(families.stages):
                return counts
            counts = dict(zip(families.stages, counts, strict=True))
        found: dict[str, float] = {}
        for name, share in dict(counts).items():
            members = families.stages_named(name)
            for member in members:
                found[member] = found.get(member, 0) + fields.real(share) / len(members)
            if len(members) > 1 and share:
                message = f"Life is taken to start evenly in {listing(members, 4)}."
                self._notices.append(Notice("newborn", message))
        return found

    def _time_to_change(self, sign: int) -> float:
        rate = self._needs("r")
        if sign * rate <= _STATIONARY:
            raise Undefined(f"the population does not {'grow' if sign > 0 else 'decline'}")
        return math.log(2) / abs(rate)

    def _stage_table(self) -> Table:
        columns = {key: getattr(self, key) or {} for key in _BY_STAGE}
        if self.by_level and (by_level := self.by_level.stable_distribution):
            columns["stable_distribution"] = by_level | columns["stable_distribution"]
        names = dict.fromkeys([*self._families.stages, *self._model.stages])
        rows = [[name, *(column.get(name) for column in columns.values())] for name in names]
        return [["stage", *columns], *rows]

    def _tables(self) -> dict[str, Table]:
        reasons = self.undefined
        values = flattened({key.rstrip("_"): getattr(self, key) for key in self._keys()})
        summary = [[key, value, reasons.get(key, "")] for key, value in values]
        found = {
            "summary": [["quantity", "value", "why undefined"], *summary],
            "stages": self._stage_table(),
        }
        if self.life_table:
            found["life table"] = columns_to_table(self.life_table)
        for key in _MATRICES:
            if self.classes and (matrix := getattr(self, key)) is not None:
                rows = zip(self.classes, matrix.tolist(), strict=True)
                found[key] = [["", *self.classes], *([label, *row] for label, row in rows)]
        return found

    def to_pandas(
        self, matrix: Literal["matrix", "sensitivity", "elasticity"] | None = None
    ) -> pd.DataFrame:
        """The stable distribution, reproductive value and remaining life, a row per stage; or the
        named matrix, labelled with its classes. Columns are the class of origin."""
        if matrix is None:
            return frame(self._stage_table())
        with located("to_pandas"):
            key = fields.one_of(*_MATRICES)(matrix)
        return labelled_matrix(key, lambda: (self._needs(key), self._needs("classes")))
