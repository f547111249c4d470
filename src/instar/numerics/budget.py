"""A limit on work. Work is counted, and not timed, so that a result can be repeated.

Its unit is one evaluation of a rate at one point in compiled code, which takes about 5 ns.
"""

from __future__ import annotations

WORK_PER_DELAY_STEP = 1_500
"""For each stage and variable."""
WORK_PER_COHORT_STEP = 1_000
"""What a step costs however few the cohorts are."""


class OutOfWork(Exception):
    """A task was refused or stopped. It would take at least the work that is `needed`."""

    def __init__(self, needed: float) -> None:
        super().__init__(needed)
        self.needed = needed


class Budget:
    def __init__(self, left: float) -> None:
        self.left = left

    def spend(self, work: float) -> None:
        self.left -= work

    def require(self, work: float) -> None:
        """Refuse a task that is known in advance to be too large."""
        if work > self.left:
            raise OutOfWork(work)
