"""The rates of a linear matrix model along random sequences of weather.

All the rates at all the steps would take hundreds of megabytes. So only the weather is kept, and
the rates are worked out whenever they are wanted, a few steps at a time.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.discrete.stepping.stepper import Stepper
from instar.discrete.stepping.variables import with_own_dynamics
from instar.discrete.stochastic.replicates import input_stretches
from instar.environment.weather import Weather
from instar.errors import Undefined
from instar.evaluation.evaluate import Program
from instar.expressions.trees import TIME, Expr, leaf
from instar.lifecycle.long_run.rarity import NO_LIMIT

_VALUES_PER_PIECE = 12_000
"""Of each rate. Arrays of this size stay in the processor's cache."""
_ROUNDING = 1e-12


class RateSequences:
    """Entries often share a rate, and each rate is worked out only once."""

    def __init__(
        self, stepper: Stepper, entries: Sequence[Expr], weather: Weather, steps: int
    ) -> None:
        places = {rate: place for place, rate in enumerate(dict.fromkeys(entries))}
        self.rate_of = np.array([places[rate] for rate in entries], dtype=np.intp)
        """By entry."""
        self.program = Program(places, stepper.transitions.fixed)
        self._stepper = stepper
        self._weather = weather
        self._steps = steps

    @cached_property
    def courses(self) -> dict[Expr, Floats]:
        """The time, the inputs, the variables and the lags, by step and sequence."""
        model = self._stepper.model
        shape = (self._steps, self._weather.width)
        outside: dict[Expr, Floats] = {}
        for first, given in input_stretches(self._stepper, self._weather, self._steps):
            for node, values in given.items():
                course = outside.setdefault(node, np.empty(shape))
                course[first : first + len(values)] = values[: self._steps - first]
        outside[TIME] = np.broadcast_to(np.arange(self._steps)[:, None] * model.step, shape)
        return with_own_dynamics(model, self._stepper.transitions.rates, outside)

    def rates_at(self, given: Mapping[Expr, Any]) -> Floats:
        """By rate, and then as the time is shaped."""
        known = {leaf("lagged", n) if n.op == "lag" else n: values for n, values in given.items()}
        rates = self.program(known)
        values = np.empty((len(rates), *given[TIME].shape))
        for place, rate in enumerate(rates):
            values[place] = rate
        if not values.max() < np.inf:
            raise Undefined(NO_LIMIT)
        least = values.min()
        if least < -_ROUNDING:
            raise Undefined("in a long run at vanishing density, a rate is negative")
        return np.maximum(values, 0) if least < 0 else values

    def pieces(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[slice, Floats]]:
        """Some steps, with the rates by rate, step and sequence."""
        stop = self._steps if stop is None else stop
        length = max(_VALUES_PER_PIECE // self._weather.width, 1)
        for first in range(start, stop, length):
            steps = slice(first, min(first + length, stop))
            yield steps, self.rates_at({node: own[steps] for node, own in self.courses.items()})

    def entries(self) -> Floats:
        """All at once, by step, entry and sequence."""
        found = np.empty((self._steps, len(self.rate_of), self._weather.width))
        for steps, rates in self.pieces():
            found[steps] = rates[self.rate_of].transpose(1, 0, 2)
        return found
