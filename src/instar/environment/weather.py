"""Drawing a model's inputs. Each has a stream of its own, found by its name, so that scenarios with
the same inputs meet the same weather."""

from __future__ import annotations

import os
import threading
import zlib

import numpy as np

from instar.arrays import Floats, Ints
from instar.environment.climate import Climate
from instar.model.environment import Chain, Record, is_random

_THREAD = threading.local()


def new_seed() -> int:
    return int.from_bytes(os.urandom(4))


def generator(seed: int, block: int, purpose: str) -> np.random.Generator:
    """An independent stream for each seed, block of replicates and purpose."""
    return np.random.Generator(np.random.SFC64([seed, block, zlib.crc32(purpose.encode())]))


def kernel_stream(seed: int, block: int) -> np.random.Generator:
    """For compiled code. Each thread has one, which is reseeded."""
    fresh = generator(seed, block, "individuals")
    kept: np.random.Generator = vars(_THREAD).setdefault("stream", fresh)
    kept.bit_generator.state = fresh.bit_generator.state
    return kept


class Weather:
    """The inputs of one block of `width` replicates, a stretch at a time."""

    def __init__(self, climate: Climate, seed: int, block: int, width: int) -> None:
        self.climate = climate
        self.width = width
        self._streams = {}
        for name, source in climate.model.inputs.items():
            if not is_random(source):
                continue
            # Records of equal length get equal streams, so a year's values are resampled together.
            if isinstance(source, Record):
                purpose = f"rows {len(source.values)}"
            else:
                purpose = f"input {name}"
            self._streams[name] = generator(seed, block, purpose)
        # Where the last stretch ended.
        self._latent: Floats | None = None
        self._chain_states: dict[str, Ints] = {}

    def draw(self, count: int) -> dict[str, Floats]:
        """The next values of each random input, by step and replicate."""
        climate = self.climate
        shape = (count, self.width)
        found = self._linked(count) if climate.linked else {}
        for name, stream in self._streams.items():
            if name in found:
                continue
            source = climate.model.inputs[name]
            if isinstance(source, Chain):
                found[name] = self._chain(name, source, stream.random(shape))
            elif name in climate.points:
                found[name] = _picked(*climate.points[name], stream.random(shape))
            else:
                found[name] = climate.margins[name](stream.standard_normal(shape))
        return found

    def _linked(self, count: int) -> dict[str, Floats]:
        """The correlated inputs, from the autoregression of their latent normals."""
        climate = self.climate
        shape = (count, self.width)
        latent = np.empty((len(climate.linked), *shape))
        for own, name in zip(latent, climate.linked, strict=True):
            self._streams[name].standard_normal(out=own)
        has_memory = climate.memory.any()
        for step in range(count):
            noise = latent[:, step]
            if self._latent is None:
                self._latent = climate.start @ noise
            elif has_memory:
                self._latent = climate.memory[:, None] * self._latent + self._shocks(noise)
            else:
                self._latent = self._shocks(noise)
            latent[:, step] = self._latent
        for own, name in zip(latent, climate.linked, strict=True):
            own[:] = climate.margins[name](own)
        return dict(zip(climate.linked, latent, strict=True))

    def _shocks(self, noise: Floats) -> Floats:
        if self.climate.common_factors is None:
            return self.climate.shock @ noise
        shocks = np.empty_like(noise)
        for rows, own, shared in self.climate.common_factors:
            np.multiply(noise[rows], own, out=shocks[rows])
            shocks[rows] += shared * noise[rows].sum(axis=0)
        return shocks

    def _chain(self, name: str, chain: Chain, uniforms: Floats) -> Floats:
        """A Markov chain, which starts from its stationary distribution."""
        values, stationary = self.climate.points[name]
        cumulative = np.cumsum(chain.transitions, axis=0)[:-1]
        states = np.empty(uniforms.shape, dtype=np.intp)
        for step, row in enumerate(uniforms):
            if name in self._chain_states:
                edges = cumulative[:, self._chain_states[name]]
            else:
                edges = np.cumsum(stationary)[:-1, None]
            states[step] = self._chain_states[name] = (row >= edges).sum(axis=0)
        return values[states]


def _picked(values: Floats, chances: Floats, uniforms: Floats) -> Floats:
    """It may overwrite the `uniforms`."""
    if np.ptp(chances) == 0:  # equal chances need no search
        uniforms *= len(values)
        return values.take(uniforms.astype(np.intp))
    return values[np.cumsum(chances)[:-1].searchsorted(uniforms, "right")]
