"""When the compiled loop hands back for actions, and what it shows of its state."""

from __future__ import annotations

from instar.continuous.delay import breaks, history
from instar.continuous.delay.compartments import Timing
from instar.continuous.delay.history import History
from instar.continuous.delay.polynomials import LAST
from instar.continuous.delay.workspace import Run, System
from instar.evaluation.calling import inner

# As shares of the time.
_AT_ACTION = 1e-13
"""A step that ends this far short of an action has reached it."""
_WITH_ACTION = 1e-11
"""A break this far ahead falls on the same instant, and is passed first."""
_LATEST_ACTION = 1e-9
"""No break holds an action up for longer, even if development stalls just short of it."""


@inner
def has_reached_action(run: Run) -> bool:
    return run.time >= run.next_action * (1 - _AT_ACTION)


@inner
def is_time_to_act(system: System, past: History, run: Run) -> bool:
    """Those who finish a stage at the very instant do so first, however their clock was rounded."""
    if not has_reached_action(run):
        return False
    for queue in system.queues:
        speed = system.rates[queue.unit].speed[LAST]
        if history.clock_to_break(past, queue) < _WITH_ACTION * run.time * speed:
            return run.time > run.next_action * (1 + _LATEST_ACTION)
    return True


@inner
def stop_for_action(system: System, past: History, run: Run) -> None:
    """Put the state in the rates' inputs, with the counts that no rate needs."""
    breaks.gather_now(system, past, run.time)
    for queue in system.queues:
        if queue.timing != Timing.LAG and not queue.is_counted:
            front = history.Moment(queue.front_segment, queue.front_share)
            system.states[queue.unit].count[0] += max(history.inside(past, queue, front, 0.0), 0.0)
    # Switches that come with one instant after another are no chatter.
    run.quick_switches = 0
    run.slight_switches = 0
