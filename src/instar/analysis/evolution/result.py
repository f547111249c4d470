"""The result of `evolve`: singular strategies, and their two kinds of stability."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instar.analysis.evolution.fitness import Landscape
from instar.analysis.result import Result, Table, columns_to_table, quantity
from instar.analysis.stability.shared import held_notices
from instar.arrays import Floats
from instar.errors import InputError, InstarError, Notice, Undefined
from instar.model.model import Model
from instar.progress import progress
from instar.records import Record

_SCAN = 21
"""The values of a single trait at which the selection gradient is taken."""
_SCAN_OF_SEVERAL = 5


class _Strategy(NamedTuple):
    traits: Floats
    error: Floats
    hessian: Floats
    """Of fitness in the mutant's traits, which decides evolutionary stability."""
    jacobian: Floats
    """Of the selection gradient, which decides convergence stability."""


class Evolution(Result):
    """Where selection takes one or several traits."""

    _command = "evolve"
    _before_pickling = ("strategies",)

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        land = self._land
        self._notices += held_notices(model, options.get("at"))
        self._scan = np.linspace(
            land.low, land.high, _SCAN if len(land.keys) == 1 else _SCAN_OF_SEVERAL
        )
        self._slopes = np.full(self._scan.shape, np.nan)
        reasons: dict[str, list[float]] = {}
        with (
            progress("Finding selection gradients", len(self._scan)) as advance,
            np.errstate(all="ignore"),
        ):
            for k, traits in enumerate(self._scan):
                try:
                    self._check_twin(traits)
                    self._slopes[k] = land.gradient(traits)
                except Undefined as reason:
                    reasons.setdefault(str(reason), []).append(traits[0])
                advance(k)
        if np.isnan(self._slopes).all():
            raise InputError(
                "trait",
                f"over its whole range {' or '.join(reasons)}",
                "Evolution needs a resident held steady by density dependence. Try another "
                "range, and see bifurcate.",
            )
        for why, values in reasons.items():
            self._notices.append(
                Notice(
                    "no_resident",
                    f"Left out, at {len(values)} values of {land.keys[0]} from {values[0]:g} to "
                    f"{values[-1]:g}: {why}.",
                )
            )
        with np.errstate(all="ignore"):
            self._found = [self._polished(guess) for guess in self._guesses()]

    @cached_property
    def _land(self) -> Landscape:
        options = self._options
        return Landscape(
            self._model, options["trait"], options["stages"], options.get("at"), options["mesh"]
        )

    def _check_twin(self, traits: Floats) -> None:
        if abs(twin := self._land.fitness(self._land.resident(traits), traits)) > 1e-6:
            cause = (
                f"a resident's twin has fitness {twin:.3g}, not 0, so these stages do not renew "
                "themselves alone"
            )
            raise InputError(
                "stages", cause, "Remove immigration, and write births as rates of the parents."
            )

    def _guesses(self) -> Iterable[Floats]:
        """Where the selection gradient is zero on the coarsest mesh."""
        if np.nanmax(np.abs(self._slopes) * self._land.width) < 1e-9:
            self._notices.append(Notice("neutral", "The trait makes no difference to fitness."))
            return []
        return self._sign_changes() if len(self._land.keys) == 1 else self._joint_zeros()

    def _sign_changes(self) -> Iterator[Floats]:
        from scipy.optimize import brentq

        def gradient(value: float) -> float:
            return self._land.gradient(np.array([value]))[0]

        scan = zip(self._scan[:, 0], self._slopes[:, 0], strict=True)
        for (low, before), (high, after) in itertools.pairwise(scan):
            if (before > 0) != (after > 0) and np.isfinite(before + after):
                with contextlib.suppress(Undefined):
                    root = brentq(gradient, low, high, xtol=1e-7 * self._land.width[0])
                    if abs(gradient(root)) < 1e-2 * abs(after - before):  # not a jump across 0
                        yield np.array([root])

    def _joint_zeros(self) -> Iterator[Floats]:
        """By least squares from several starts, with each trait as a share of its range."""
        from scipy.optimize import least_squares

        land = self._land
        size = np.nanmax(np.abs(self._slopes) * land.width)

        def gradient(shares: Floats) -> Floats:
            return land.gradient(land.low + shares * land.width) * land.width / size

        scanned = np.clip((self._scan - land.low) / land.width, 0.05, 0.95)
        scattered = np.random.default_rng(0).uniform(0.1, 0.9, (4, len(land.keys)))
        found: list[Floats] = []
        for start in (*scanned, *scattered):
            with contextlib.suppress(Undefined, InstarError):
                fit = least_squares(gradient, start, bounds=(0, 1), diff_step=1e-4, max_nfev=30)
                is_new = all(np.abs(fit.x - old).max() > 1e-3 for old in found)
                if is_new and np.abs(fit.fun).max() < 1e-6:
                    found.append(fit.x)
                    yield land.low + fit.x * land.width

    def _polished(self, traits: Floats) -> _Strategy:
        """By Newton's method, on a finer mesh at each step."""
        land = self._land
        hessian, jacobian = land.curvatures(traits, 0)
        for finer in range(1, 5):
            shift = -np.linalg.lstsq(
                jacobian, land.gradient(traits, finer) * land.width, rcond=None
            )[0]
            traits = np.clip(traits + np.clip(shift, -0.05, 0.05) * land.width, land.low, land.high)
            if np.abs(shift).max() < 1e-6:
                break
        if finer > 1:
            hessian, jacobian = land.curvatures(traits, finer - 1)
        return _Strategy(traits, (np.abs(shift) + 1e-6) * land.width, hessian, jacobian)

    @quantity
    def traits(self) -> list[str]:
        return self._land.keys

    @quantity
    def strategies(self) -> list[Record]:
        """Where the selection gradient is zero. `value` is a number, or for several traits an
        object."""
        found = []
        for traits, _, hessian, jacobian in self._found:
            doubt = 1e-3 * np.abs(jacobian).max()
            top, pull = (np.linalg.eigvalsh(m + m.T).max() / 2 for m in (hessian, jacobian))
            stable = None if abs(top) < doubt else bool(top < 0)
            # With several traits, between these two cases it depends on their genetic variances.
            attracts = None
            if pull < 0:
                attracts = True
            elif np.linalg.eigvals(jacobian).real.max() > 0:
                attracts = False
            found.append(
                Record(
                    value=self._named(traits),
                    evolutionarily_stable=stable,
                    convergence_stable=attracts,
                    kind=_KINDS.get((stable, attracts), "degenerate"),
                    resident=self._land.refined(traits, 2).values,
                )
            )
        return found

    def _named(self, values: Floats) -> Any:
        return (
            float(values[0])
            if len(values) == 1
            else dict(zip(self._land.keys, values.tolist(), strict=True))
        )

    def _single(self) -> Floats:
        if len(self._land.keys) > 1:
            raise Undefined("it is given for one trait at a time")
        return self._scan[:, 0]

    @quantity
    def gradient(self) -> Record:
        """The selection `gradient` by the resident's `value`."""
        return Record(value=self._single(), gradient=self._slopes[:, 0])

    @quantity
    def invasibility(self) -> Record:
        """`fitness` by mutant (rows) and resident (columns), both at the same `value`s."""
        values = self._single()
        land = self._land
        table = np.full((len(values),) * 2, np.nan)
        for column in np.flatnonzero(np.isfinite(self._slopes[:, 0])):
            for row, mutant in enumerate(self._scan):
                with contextlib.suppress(InstarError):
                    table[row, column] = land.fitness(land.resident(self._scan[column]), mutant)
        return Record(value=values, fitness=table)

    def fitness(self, resident: float | Sequence[float], mutant: float | Sequence[float]) -> float:
        """The mutant's growth rate per time unit, on a mesh finer than that of `invasibility`."""
        own, other = (
            np.array(traits, dtype=float).reshape(len(self._land.keys))
            for traits in (resident, mutant)
        )
        try:
            return self._land.fitness(self._land.resident(own).refined(1e-6)[0], other)
        except Undefined as reason:
            raise InputError("resident", str(reason), "Choose another value.") from None

    def _errors(self) -> dict[str, Any]:
        return {"strategies": [self._named(found.error) for found in self._found]}

    def _details(self) -> Record:
        """The selection gradient of the first trait, along a scan of all their ranges."""
        return Record(gradient=self._slopes[:, 0])

    def _tables(self) -> dict[str, Table]:
        rows = [
            [s.kind, *found.traits.tolist(), s.evolutionarily_stable, s.convergence_stable]
            for s, found in zip(self.strategies or (), self._found, strict=True)
        ]
        tables = {
            "Strategies": [
                ["kind", *self._land.keys, "evolutionarily stable", "convergence stable"],
                *rows,
            ]
        }
        return tables | ({"Gradient": columns_to_table(self.gradient)} if self.gradient else {})


_KINDS: dict[tuple[bool | None, bool | None], str] = {
    (True, True): "continuously stable",
    (False, True): "branching point",
    (True, False): "garden of Eden",
    (False, False): "repeller",
}
