"""Which of the residents' equilibria is the one that is invaded."""

from __future__ import annotations

import numpy as np

from instar.analysis.stability.shared import early_sum_notices, none_found, sum_changes_early
from instar.arrays import Mask
from instar.errors import Notice
from instar.numerics.continuation.branches.exact_roots import best_known
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.search.routes import Search
from instar.numerics.continuation.search.sliding import SlidingState
from instar.numerics.continuation.steady_state import SteadyState
from instar.numerics.tolerances import NO_GROWTH


def resident_of(
    system: Dynamics, invader: Mask, at: float | None
) -> tuple[SteadyState, list[Notice]]:
    """The fullest: the one that the start reaches, or else a stable one that is nearest to it."""
    if at is None and sum_changes_early(system):  # then only a run shows the sum's level
        end = Search(system.without_conserved_sums(), invader, follows_time=True).reached
        if end is not None:
            return end, []
    search = Search(system, invader, follows_time=at is None)
    found = search.with_sensitivities()
    if not found:
        raise none_found(search.why_unreached)

    def is_unstable(state: SteadyState) -> bool:
        is_worth_checking = len(found) > 1 and not isinstance(state, SlidingState)
        return (best_known(state) if is_worth_checking else state).inner_growth > NO_GROWTH

    most = max(len(state.names) for state in found)
    fullest = [state for state in found if len(state.names) == most]
    stable = [state for state in fullest if not is_unstable(state)]
    distances = {s: np.abs(system.totals(s.state) - system.initial).sum() for s in fullest}
    resident = min(stable or fullest, key=lambda s: (s is not search.reached, distances[s]))

    ends_elsewhere = search.reached in found and search.reached is not resident
    notices = early_sum_notices(system, at)
    if len(stable) > 1:
        which = "that their start leads to" if resident is search.reached else "nearest their start"
        message = (
            f"The residents have {len(stable)} or more equilibria. The one {which} is invaded."
        )
        notices.append(Notice("several_residents", message))
    elif ends_elsewhere and search.is_within_reach(resident):
        message = "The residents' own start does not lead to the equilibrium that is invaded."
        notices.append(Notice("several_residents", message))
    return resident, notices
