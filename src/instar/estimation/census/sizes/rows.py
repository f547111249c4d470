"""The rows of a census of sizes that are established individuals or recruits."""

from __future__ import annotations

from instar.errors import Notice
from instar.estimation.census.records import Records, any_positive

FEWEST_RECRUITS = 10
"""Fewer than this, with a survival and no size, may all have lived by chance."""


def drop_unusable_rows(records: Records) -> None:
    no_sizes = records.frame[["size", "size_next"]].isna().all(axis=1)
    records.drop(no_sizes, "there is no size at either census")
    frame = records.frame
    is_unsized = frame["size"].isna()
    has_bred = any_positive(frame, "flowering", "seeds", "offspring")
    was_present = has_bred | frame["survival"].notna() if "survival" in frame else has_bred
    # If they had merely gone unmeasured, some would have bred or died.
    could_all_be_new = is_unsized.sum() >= FEWEST_RECRUITS and not (
        has_bred[is_unsized].any() or no_sizes.any()
    )
    if was_present[is_unsized].all() and could_all_be_new:
        message = (
            f"The {is_unsized.sum()} with only a next size count as recruits, although they have "
            "a survival. If they were present but not measured, remove their rows."
        )
        records.notices.append(Notice("codes", message))
        return
    records.drop(
        is_unsized & was_present & ~any_positive(frame, "recruit"),
        "it has no size, yet its survival or breeding is recorded, so it is no recruit",
    )
