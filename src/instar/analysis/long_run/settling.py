"""Waiting for the residents and variables that a rare population feels to reach their long run.

Its own growth cannot show that they have not: it is steady while a weed is still scarce, or while
residents sit on an unstable equilibrium.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from instar.errors import Undefined, listing
from instar.lifecycle.long_run import background
from instar.model.model import Model
from instar.numerics.log_growth import Measured, Schedule

Measure = Callable[[Model, Schedule], Measured]

_MOST_DELAYS = 5
_ARRIVED, _NEARLY_ARRIVED = 1e-3, 0.02
"""Of the relative change still to come. The second will do when no longer run can be made, and the
drift of the growth rate then shows in its error."""
_LEFT = 3 * background.NUDGE
"""A nudged series that strays this far has left its equilibrium."""


class Settling:
    """It holds the `model` and `schedule` that runs have so far been found to need. No run goes
    past the time `longest`."""

    def __init__(self, model: Model, schedule: Schedule, longest: float) -> None:
        self.model = model
        self.schedule = schedule
        self._longest = longest
        self._has_tried_nudge = False
        self.has_waited = False

    def measured(self, measure: Measure) -> Measured:
        """`Undefined` if the background is still on its way at the end of the longest run."""
        found = self._after_drift(measure, self.model)
        still = {name: own for name, own in found.background.items() if own.has_stood_still.any()}
        if self._has_tried_nudge or not still:
            return found
        self._has_tried_nudge = True
        model = background.nudged(self.model, list(still))
        other = self._after_drift(measure, model)
        # If none leaves, keep the true start: a nudge would change a conserved sum for good.
        for name, own in still.items():
            if (own.has_stood_still & other.background[name].strays_from(own.start, _LEFT)).any():
                self.model = model
                return other
        return found

    def _after_drift(self, measure: Measure, model: Model) -> Measured:
        for delays in range(_MOST_DELAYS + 1):
            found = measure(model, self.schedule)
            if not _on_their_way(found, _ARRIVED):
                return found
            later = self.schedule.delayed(self._longest)
            if delays == _MOST_DELAYS or later is None:
                break
            self.schedule = later
            self.has_waited = True
        if names := _on_their_way(found, _NEARLY_ARRIVED):
            until = self.schedule.until
            raise Undefined(f"{listing(names)} had not stopped changing by t = {until:g}")
        return found


def _on_their_way(found: Measured, tolerance: float) -> list[str]:
    """In most variants. A scan has some residents that are near extinction, and so slow."""
    return [n for n, own in found.background.items() if np.mean(own.to_come > tolerance) > 0.5]
