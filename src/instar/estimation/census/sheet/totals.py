"""Offspring in a row that stands for several individuals: for each of them, or for all."""

from __future__ import annotations

from instar.errors import InputError, Notice
from instar.estimation.census.records import Records

FEWEST_IN_A_TOTAL = 5
"""Smaller whole numbers are too ordinary as litters to be suspected."""


def read_totals(records: Records, parents: str, classes: list[str]) -> None:
    """`parents` is the role that counts a row's individuals; `classes` are those that define it."""
    records.take("total_offspring")
    frame = records.frame
    if "total_offspring" in frame and "offspring" not in frame:
        if parents == "alive" and "alive" not in frame:
            deaths = frame.sort_values("age", ascending=False)["deaths"]
            number = deaths.cumsum()[frame.index]
        else:
            number = frame.get(parents, 1)
        if ((frame["total_offspring"] > 0) & (number == 0)).any():
            place = f"column {records.columns['total_offspring']}"
            raise InputError(place, "some offspring have no parents", "Correct the row.")
        frame["offspring"] = (frame["total_offspring"] / number).mask(
            frame["total_offspring"] == 0, 0
        )
    elif "offspring" in frame and parents in frame and records.columns["offspring"] != "mx":
        offspring = frame["offspring"].dropna()
        is_summary = not frame.duplicated([role for role in classes if role in frame]).any()
        could_be_totals = (offspring % 1 == 0).all() and offspring.max() >= FEWEST_IN_A_TOTAL
        is_chosen = "offspring" in records.given
        if is_summary and could_be_totals and frame[parents].max() > 1 and not is_chosen:
            heading = records.columns["offspring"]
            message = (
                f"{heading} is taken to be for EACH individual of its row. If it is their total, "
                f"use --column total_offspring={heading}; if not, --column offspring={heading}."
            )
            records.notices.append(Notice("per_individual", message))
