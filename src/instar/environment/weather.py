"""Drawing a model's inputs. Each has a stream of its own, found by its name, so that scenarios with
the same inputs meet the same weather."""

from __future__ import annotations

import os
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.environment import inputs, laws
from instar.errors import InputError
from instar.evaluation.evaluate import constant, evaluate, parameter_values
from instar.expressions import distributions
from instar.model.environment import Chain, Drawn, Record, is_random
from instar.model.model import Model, scope_of

_THREAD = threading.local()
_LATENT = np.linspace(-8, 8, 16_001)


def new_seed() -> int:
    return int.from_bytes(os.urandom(4))


def generator(seed: int, block: int, purpose: str) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([seed, block, zlib.crc32(purpose.encode())]))


def kernel_stream(seed: int, block: int) -> np.random.Generator:
    """For compiled code, which never lets go of a generator: so each thread has one, reseeded."""
    fresh = generator(seed, block, "individuals")
    kept: np.random.Generator = vars(_THREAD).setdefault("stream", fresh)
    kept.bit_generator.state = fresh.bit_generator.state
    return kept


class Climate:
    """The distributions of the inputs. Correlations come from a Gaussian copula, which leaves each
    input's own distribution, and so its mean and bounds, exactly as written."""

    def __init__(self, model: Model) -> None:
        self.model, known = model, parameter_values(model)
        self.drawn = {
            name: source for name, source in model.inputs.items() if isinstance(source, Drawn)
        }
        self.points: dict[str, tuple[Floats, Floats]] = {}
        """The values and chances of the inputs that have only a few values."""
        self._margins: dict[str, Callable[[Floats], Floats]] = {}
        for name, source in self.drawn.items():
            node = scope_of(model).bind(source.distribution)
            given = {
                key: evaluate(value, known) for key, value in distributions.arguments(node).items()
            }
            self._margins[name] = self._margin(name, node.value[0], given)
        for name, other in model.inputs.items():
            if isinstance(other, Chain):
                self.points[name] = np.array(other.values), inputs.stationary(other, name)
            elif isinstance(other, Record) and is_random(other):
                self.points[name] = (
                    np.array(other.values),
                    np.full(len(other.values), 1 / len(other.values)),
                )
        partners = {partner for source in self.drawn.values() for partner in source.correlation}
        self.linked = [
            n for n, s in self.drawn.items() if s.autocorrelation or s.correlation or n in partners
        ]
        self.memory, self.start, self.shock = self._copula()

    def _margin(self, name: str, family: str, given: dict[str, Any]) -> Callable[[Floats], Floats]:
        """From a standard normal to the input."""
        if family in ("normal", "lognormal"):
            centre, spread = given.values()
            return (
                (lambda z: centre + spread * z)
                if family == "normal"
                else lambda z: np.exp(centre + spread * z)
            )
        from scipy.special import ndtr, ndtri

        law = laws.law_from(family, given)
        if isinstance(law, laws.Points):
            values, weights = self.points[name] = np.array(law.values), np.array(law.weights)
            return lambda z: values[ndtri(np.minimum(np.cumsum(weights)[:-1], 1)).searchsorted(z)]
        table = np.where(_LATENT < 0, law.ppf(ndtr(_LATENT)), law.isf(ndtr(-_LATENT)))
        return lambda z: np.asarray(np.interp(z, _LATENT, table))

    def _latent(self, first: str, second: str, wanted: float) -> float:
        """The correlation of the normals that gives the inputs themselves the one wanted."""
        from scipy.optimize import brentq

        grid = np.linspace(-6, 6, 401)
        weights = np.outer(*[np.exp(-(grid**2) / 2)] * 2).ravel()

        def gap(latent: float) -> float:
            x, y = (
                self._margins[first](np.repeat(grid, len(grid))),
                self._margins[second](
                    (latent * grid[:, None] + np.sqrt(1 - latent**2) * grid).ravel()
                ),
            )
            spread = np.cov(x, y, aweights=weights)
            return float(spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1] + 1e-300)) - wanted

        if wanted == 0 or any(np.ptp(self._margins[name](grid)) == 0 for name in (first, second)):
            return 0.0
        least, most = gap(-1), gap(1)
        if least > 1e-6 or most < -1e-6:
            remedy = f"These distributions allow {least + wanted:.3g} to {most + wanted:.3g}."
            raise InputError(
                f"inputs.{first}", f"its correlation with {second} cannot be {wanted:g}", remedy
            )
        return -1.0 if least >= 0 else 1.0 if most <= 0 else float(brentq(gap, -1, 1, xtol=1e-7))

    def _copula(self) -> tuple[Floats, Floats, Floats]:
        names, size = self.linked, len(self.linked)
        memory, together = np.zeros(size), np.eye(size)
        for i, name in enumerate(names):
            source = self.drawn[name]
            memory[i] = (
                self._latent(name, name, constant(self.model, source.autocorrelation))
                if source.autocorrelation
                else 0
            )
            for partner, value in source.correlation.items():
                j, latent = (
                    names.index(partner),
                    self._latent(name, partner, constant(self.model, value)),
                )
                if together[i, j] and abs(together[i, j] - latent) > 1e-3:
                    raise InputError(
                        f"inputs.{name}",
                        f"{partner} gives their correlation another value",
                        "Give it once.",
                    )
                together[i, j] = together[j, i] = latent

        def root(covariance: Floats) -> Floats:
            values, vectors = np.linalg.eigh(covariance)
            if values.min(initial=0) < -1e-6:
                raise InputError(
                    "inputs", "their correlations cannot all hold at once", "Weaken some of them."
                )
            return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

        return memory, root(together), root(together * (1 - np.outer(memory, memory)))

    @property
    def has_memory(self) -> bool:
        sources = self.model.inputs.values()
        return bool(self.memory.any()) or any(
            isinstance(s, Chain) or not is_random(s) for s in sources
        )


class Weather:
    """The inputs of one block of replicates, a stretch at a time."""

    def __init__(self, climate: Climate, seed: int, block: int, width: int) -> None:
        self.climate, self.width, self._inputs = climate, width, climate.model.inputs
        # Records of equal length are resampled by whole rows, so that a year's values stay
        # together.
        purposes = {
            n: f"rows {len(s.values)}" if isinstance(s, Record) else f"input {n}"
            for n, s in self._inputs.items()
            if is_random(s)
        }
        self._streams = {
            name: generator(seed, block, purpose) for name, purpose in purposes.items()
        }
        self._state: dict[str, Any] = {}

    def draw(self, count: int) -> dict[str, Floats]:
        """The next values of each random input, by step and replicate."""
        climate, shape = self.climate, (count, self.width)
        found = dict(zip(climate.linked, self._linked(climate.linked, count), strict=True))
        for name, stream in self._streams.items():
            if name in found:
                found[name] = climate._margins[name](found[name])
            elif isinstance(chain := self._inputs[name], Chain):
                found[name] = self._chain(name, chain, stream.random(shape))
            elif name in climate.points:
                values, weights = climate.points[name]
                shares = stream.random(shape)
                even = np.ptp(weights) == 0
                found[name] = values[
                    (shares * len(values)).astype(np.intp)
                    if even
                    else np.cumsum(weights)[:-1].searchsorted(shares, "right")
                ]
            else:
                found[name] = climate._margins[name](stream.standard_normal(shape))
        return found

    def _linked(self, names: Sequence[str], count: int) -> Floats:
        climate = self.climate
        latent = np.array(
            [self._streams[name].standard_normal((count, self.width)) for name in names]
        )
        for step in range(count if names else 0):
            earlier = self._state.get("")
            latent[:, step] = (
                climate.start @ latent[:, step]
                if earlier is None
                else climate.memory[:, None] * earlier + climate.shock @ latent[:, step]
            )
            self._state[""] = latent[:, step]
        return latent

    def _chain(self, name: str, chain: Chain, shares: Floats) -> Floats:
        values, weights = self.climate.points[name]
        cuts, states = (
            np.cumsum(chain.transitions, axis=0)[:-1],
            np.empty(shares.shape, dtype=np.intp),
        )
        for step, row in enumerate(shares):
            edges = (
                cuts[:, self._state[name]] if name in self._state else np.cumsum(weights)[:-1, None]
            )
            states[step] = self._state[name] = (row >= edges).sum(axis=0)
        return values[states]
