"""Which notices are also Python warnings, and how they reach the user's own line of code."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from types import FrameType

from instar.errors import InstarWarning, Notice

_ASSUMED = """cycle environments late_time low_density mean_inputs no_births no_immigration
    actions_left_out guard infection proportions variables_fixed"""
_DOUBTFUL_INPUT = """blank_is_dead census empty example initial left_out matrix_role no_threshold
    parts survival_above_one transposed layout"""
_DOUBTFUL_CENSUS = """blank_filled constant_establishment disagrees no_recruits order
    unequal_intervals zero_sizes doubtful_fit codes ids per_individual"""
_IGNORED = "unused_columns unused_key unused_option unused_rows unused_sheets"
_DOUBTFUL_LIFE_TABLE = "columns_disagree daughters last_class"
_ANOTHER_MEANING = "actions_merged litter_parted failed_to_establish"
_NOT_THE_LONG_RUN = """accumulates conserved depends_on_start invadable invalid_if_present
    no_resident not_isolated periodic proportions_cycle reducible several_residents sliding
    slow_tail unstable_resident"""
_INCOMPLETE = """accuracy attractor_cut branch_cut eviction failed_points invalid_draws overflow
    poor_fit search_cut too_much_work unknown_fates"""
_DOUBTFUL_INTERVALS = "at_bound autocorrelation overdispersed unidentifiable"

WARNING_CODES = frozenset(
    code
    for codes in (
        _ASSUMED,
        _DOUBTFUL_INPUT,
        _DOUBTFUL_CENSUS,
        _DOUBTFUL_LIFE_TABLE,
        _IGNORED,
        _ANOTHER_MEANING,
        _NOT_THE_LONG_RUN,
        _INCOMPLETE,
        _DOUBTFUL_INTERVALS,
    )
    for code in codes.split()
)
"""The codes of the notices that change what a number means. The rest only inform."""


def is_inside(frame: FrameType) -> bool:
    """Whether this is Instar's own code, as in the command line or a sweep's inner analyses."""
    return str(frame.f_globals.get("__name__")).partition(".")[0] == "instar"


def warn(notices: Iterable[Notice]) -> None:
    for notice in notices:
        if notice.code in WARNING_CODES:
            warnings.warn(InstarWarning(notice.message, notice.code), stacklevel=_user_level())


def _user_level() -> int:
    """How far up the stack from `warn` the user's code is."""
    frame = sys._getframe(1)
    level = 1
    # A cached property adds a frame of functools.
    while frame.f_back and (is_inside(frame) or frame.f_globals.get("__name__") == "functools"):
        frame = frame.f_back
        level += 1
    return level
