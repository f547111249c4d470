"""The result of `evolve`: singular strategies, and their two kinds of stability."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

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


class Evolution(Result):
    """Where selection takes one or several traits."""

    _command = "evolve"

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        super().__init__([model], options)
        self._land = land = Landscape(
            model, options["trait"], options["stages"], options.get("at"), options["mesh"]
        )
        self._notices += held_notices(model, options.get("at"))
        self._scan = np.linspace(land.low, land.high, _SCAN if len(land.keys) == 1 else 5)
        self._slopes, reasons = np.full(self._scan.shape, np.nan), dict[str, list[float]]()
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

    def _check_twin(self, traits: Floats) -> None:
        if abs(twin := self._land.fitness(self._land.resident(traits), traits)) > 1e-6:
            cause = (
                f"a resident's twin has fitness {twin:.3g}, not 0, so these stages do not renew "
                "themselves alone"
            )
            raise InputError(
                "stages", cause, "Remove immigration, and write births as rates of the parents."
            )

    def _guesses(self) -> Iterator[Floats]:
        from scipy.optimize import brentq, least_squares

        land, found = self._land, list[Floats]()
        if np.nanmax(np.abs(self._slopes) * land.width) < 1e-9:
            self._notices.append(Notice("neutral", "The trait makes no difference to fitness."))
        elif len(land.keys) == 1:
            for (a, before), (b, after) in itertools.pairwise(
                zip(self._scan[:, 0], self._slopes[:, 0], strict=True)
            ):
                if (before > 0) != (after > 0) and np.isfinite(before + after):
                    with contextlib.suppress(Undefined):
                        root = np.array(
                            [
                                brentq(
                                    lambda x: land.gradient(np.array([x]))[0],
                                    a,
                                    b,
                                    xtol=1e-7 * land.width[0],
                                )
                            ]
                        )
                        if abs(land.gradient(root)[0]) < 1e-2 * abs(after - before):
                            yield root
            return
        else:
            size = np.nanmax(np.abs(self._slopes) * land.width)
            starts = np.random.default_rng(0).uniform(0.1, 0.9, (4, len(land.keys)))
            for start in (*np.clip((self._scan - land.low) / land.width, 0.05, 0.95), *starts):
                with contextlib.suppress(Undefined, InstarError):
                    fit = least_squares(
                        lambda x: land.gradient(land.low + x * land.width) * land.width / size,
                        start,
                        bounds=(0, 1),
                        diff_step=1e-4,
                        max_nfev=30,
                    )
                    if np.abs(fit.fun).max() < 1e-6 and all(
                        np.abs(fit.x - old).max() > 1e-3 for old in found
                    ):
                        found.append(fit.x)
                        yield land.low + fit.x * land.width

    def _polished(self, traits: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The strategy on finer meshes, its error, and the two matrices that classify it."""
        land, finer = self._land, 0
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
        return traits, (np.abs(shift) + 1e-6) * land.width, hessian, jacobian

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
            attracts = (
                True if pull < 0 else False if np.linalg.eigvals(jacobian).real.max() > 0 else None
            )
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
        values, land = self._single(), self._land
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
        return {"strategies": [self._named(error) for _, error, *_ in self._found]}

    def _details(self) -> Record:
        """The selection gradient of the first trait, along a scan of all their ranges."""
        return Record(gradient=self._slopes[:, 0])

    def _tables(self) -> dict[str, Table]:
        rows = [
            [s.kind, *found[0].tolist(), s.evolutionarily_stable, s.convergence_stable]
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
