"""The order of events between two censuses, from `--order` or from the pattern of blanks.

If reproduction comes first, it is recorded for those who then die. If survival comes first, the
dead have a blank for it, and rates of reproduction are conditional on survival.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import InputError

PATTERN_LEVEL = 1e-3
"""A pattern is believed if chance would give it less often than this."""
SIZE_CLASSES = 10
"""Individuals are compared within so many classes, so that size does not pass for a cause."""
_SPELLINGS = {
    "survive": "survive survival",
    "grow": "grow growth",
    "reproduce": "reproduce reproduction flower flowering breed",
    "die": "die",
}
_EVENTS = {word: event for event, words in _SPELLINGS.items() for word in words.split()}


class Order(NamedTuple):
    survival_first: bool
    is_fatal: bool = False
    """Whether reproduction is said to kill. The records may show that it does all the same."""
    growth_first: bool = False


def read_order(written: str) -> Order:
    """From the events in order, as in "survive,reproduce,grow"."""
    words = [word for word in re.findall(r"[^\W_]+", written.casefold()) if word != "then"]
    events = [_EVENTS.get(word, word) for word in words]
    is_fatal = "reproduce,die" in ",".join(events)
    if is_fatal:
        events.remove("die")
    if "grow" not in events:
        events.append("grow")
    if sorted(events) != ["grow", "reproduce", "survive"]:
        raise InputError(
            "",
            f"{written!r} is not an order of events",
            "Write reproduce,survive,grow or survive,reproduce,grow; reproduce,die if that kills.",
        )
    survive, reproduce, grow = map(events.index, ("survive", "reproduce", "grow"))
    if grow < survive:
        raise InputError("", "the growth of those who die is not seen", "Put survive before grow.")
    return Order(survive < reproduce, is_fatal, grow < reproduce)


def is_blank_for_the_dead(died: Mask, lived: Mask, is_blank: Mask) -> bool:
    """Whether most of the dead have a blank, and far more often than the living."""
    from scipy.stats import hypergeom

    blank_dead = (died & is_blank).sum()
    blank_living = (lived & is_blank).sum()
    if 2 * blank_dead <= died.sum() or not lived.any():
        return False
    if blank_dead == died.sum() and not blank_living:
        return True
    everyone = died.sum() + lived.sum()
    chance = hypergeom.sf(blank_dead - 1, everyone, blank_dead + blank_living, died.sum())
    return bool(chance < PATTERN_LEVEL)


def go_together(first: Floats, second: Floats, size: Floats) -> bool:
    """Whether two yes-or-no outcomes are associated among individuals of like size.

    This is the Cochran-Mantel-Haenszel test. NaN is unknown.
    """
    from scipy.stats import chi2

    known = np.flatnonzero(np.isfinite(first) & np.isfinite(second))
    excess = variance = 0.0
    for rows in np.array_split(known[np.argsort(size[known])], SIZE_CLASSES):
        if len(rows) > 1:
            excess += (first[rows] - first[rows].mean()) @ second[rows]
            variance += first[rows].var() * second[rows].var() * len(rows) ** 2 / (len(rows) - 1)
    return bool(variance > 0 and chi2.sf((abs(excess) - 0.5) ** 2 / variance, 1) < PATTERN_LEVEL)
