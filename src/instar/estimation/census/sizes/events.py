"""What befell each individual in a census of sizes, and the life cycle that this implies.

With s for survival, f for flowering and a for survival after flowering, the exclusive fates are

                        flowers    lives on without flowering    a, unless fatal or fitted
    reproduction first  f          (1 - f) s                     s
    survival first      s f        s (1 - f)                     1
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import InputError, Notice
from instar.estimation.census.order import (
    PATTERN_LEVEL,
    Order,
    go_together,
    is_blank_for_the_dead,
)
from instar.estimation.census.records import Records

AFTER_FLOWERING = "survival_after_flowering"
FEWEST_FATAL_FLOWERINGS = 5
"""Flowering is taken to be fatal if at least so many flowered, and none of them lived."""


class Events:
    """`responses` has, by rate, each row's outcome, with NaN where the rate does not apply to it.

    `alive` is 1 for those who were there at the next census, 0 for the dead, and NaN if unknown.
    """

    def __init__(self, records: Records, order: Order | None, fits_after_flowering: bool) -> None:
        self._records = records
        self._size = records.frame["size"].to_numpy()
        self._established = np.isfinite(self._size)
        self._is_measured = self._established & records.frame["size_next"].notna().to_numpy()
        self._seeds = self._column("offspring" if "offspring" in records.frame else "seeds")
        self.alive = self._read_survival()
        self._flowering = self._read_flowering()
        self._bred = (self._flowering == 1) | (self._seeds > 0)

        self.is_fatal = self._breeding_kills(order)
        self.survival_first, self._evidence = self._find_order(order)
        self._growth_first = bool(order and order.growth_first)
        self.responses = self._responses(fits_after_flowering)
        if self.is_fatal:
            self.alive[self._bred] = 0
        self._note((self.alive == 1) & ~self._is_measured, "growth: it lived, but has no next size")

    def _column(self, role: str) -> Floats:
        return np.where(self._established, self._records.frame.get(role, np.nan), np.nan)

    def _note(self, rows: Mask, reason: str) -> None:
        self._records.note(self._records.frame.index[rows], reason)

    def _add_note(self, code: str, message: str) -> None:
        self._records.notices.append(Notice(code, message))

    def _refuse(self, rows: Mask, place: str, cause: str, remedy: str) -> None:
        if rows.any():
            line = self._records.line(self._records.frame.index[rows][0])
            raise InputError(f"{place}line {line}", cause, remedy)

    def _read_survival(self) -> Floats:
        survival = self._column("survival")
        contradicts = (survival == 0) & self._is_measured
        self._refuse(contradicts, "", "it died, yet has a next size", "Correct one of the two.")
        survival[self._is_measured] = 1
        is_blank = self._established & np.isnan(survival)
        if "survival" not in self._records.frame:
            message = "There is no column for survival, so whoever has no next size counts as dead."
            self._add_note("deaths", message)
            survival[is_blank] = 0
        elif is_blank.any() and not (survival == 0).any() and not self._marks_unknown_fates:
            message = (
                f"No death is recorded, so the {is_blank.sum()} with no survival and no next size "
                "count as dead. Write 0 for a death."
            )
            self._add_note("blank_is_dead", message)
            survival[is_blank] = 0
        return survival

    @property
    def _marks_unknown_fates(self) -> bool:
        return self._records.is_long or "missing" in self._records.frame

    def _read_flowering(self) -> Floats:
        flowering = self._column("flowering")
        is_blank = self._established & np.isnan(flowering)
        has_seeds = self._seeds > 0
        if np.isnan(flowering).all():
            return self._flowering_from_seeds()
        if contradictions := (has_seeds & (flowering == 0)).sum():
            message = f"{contradictions} have seeds and a flowering of 0. They count as flowering."
            self._add_note("blank_filled", message)
        if is_blank.any() and not (flowering == 0).any():
            message = "Flowering is only ever marked as yes, so a blank is taken to mean no."
            self._add_note("blank_filled", message)
            flowering[is_blank] = 0
        flowering[has_seeds] = 1
        return flowering

    def _flowering_from_seeds(self) -> Floats:
        """Where seeds are written only for those that have some, a blank is no flowering."""
        from scipy.stats import mannwhitneyu

        unknown = np.full(len(self._size), np.nan)
        is_blank = (self.alive == 1) & np.isnan(self._seeds)
        has_seeds = self._seeds > 0
        if not is_blank.any() or not has_seeds.any() or (self._seeds == 0).any():
            return unknown
        # Records that were lost by accident would be of any size and any fate.
        smaller = mannwhitneyu(self._size[is_blank], self._size[has_seeds], alternative="less")
        if smaller.pvalue > PATTERN_LEVEL and self._is_measured[has_seeds].any():
            return unknown
        message = "No number of seeds is 0, so a blank is taken to mean that it did not flower."
        self._add_note("blank_filled", message)
        return np.where(self._established, has_seeds, np.nan)

    def _breeding_kills(self, order: Order | None) -> bool:
        # Beside a blank next size, a survival of 1 may mean only that it lived to flower. Pairing
        # gives a 1 only to those who were seen again.
        seen_again = self.alive == 1 if self._records.is_long else self._is_measured
        if order and order.is_fatal:
            cause = "it reproduced and lived on"
            self._refuse(self._bred & seen_again, "order, ", cause, "Leave out die.")
            return bool(self._bred.any())
        return self._bred.sum() >= FEWEST_FATAL_FLOWERINGS and not seen_again[self._bred].any()

    def _find_order(self, given: Order | None) -> tuple[bool, str]:
        """Whether survival comes before reproduction, and how that is known."""
        if not self._bred.any():
            return bool(given and given.survival_first), ""
        died = self.alive == 0
        is_blank = np.isnan(self._flowering) & np.isnan(self._seeds)
        # A dead breeder says nothing, since it may have died of breeding.
        if is_blank_for_the_dead(died & ~self._bred, self.alive == 1, is_blank):
            found = True, "reproduction is blank for the dead"
        elif not self._bred[died].any() and self._breeding_and_survival_go_together():
            found = True, "none of the dead reproduced"
        else:
            found = False, "reproduction is recorded for the dead too" if died.any() else ""
        if given is None:
            return found
        if given.survival_first != found[0] and found[1]:
            self._add_note("order", f"The order of events is as given, although {found[1]}.")
        return given.survival_first, "that order was given"

    def _breeding_and_survival_go_together(self) -> bool:
        is_recorded = np.isfinite(self._flowering) | np.isfinite(self._seeds)
        return go_together(np.where(is_recorded, self._bred, np.nan), self.alive, self._size)

    def _responses(self, fits_after_flowering: bool) -> dict[str, Floats]:
        survival = self.alive.copy()
        flowering = self._flowering
        some_breeders_died = (self.alive[self._bred] == 0).any()
        if self.survival_first:
            survival[self._bred] = 1
            has_own_survival = bool(some_breeders_died)
        else:
            has_own_survival = bool(
                np.isfinite(flowering).any() and self._breeding_and_survival_go_together()
            )
        has_own_survival = (has_own_survival or fits_after_flowering) and not self.is_fatal
        if (self.is_fatal or has_own_survival) and np.isnan(flowering).all():
            flowering = np.where(np.isnan(self._seeds), np.nan, self._seeds > 0)

        could_breed = survival == 1 if self.survival_first else self._established
        could_have_seeds = could_breed & (flowering != 0)
        responses = {
            "survival": survival,
            "flowering": np.where(could_breed, flowering, np.nan),
            "seeds": np.where(could_have_seeds, self._seeds, np.nan),
        }
        if np.isfinite(flowering).any():
            # A 0 beside an unknown flowering may not be that of a flowering individual.
            responses["seeds"][np.isnan(flowering)] = np.nan
            could_have_seeds &= np.isfinite(flowering)
        applies = {
            "survival": self._established,
            "flowering": could_breed,
            "seeds": could_have_seeds,
        }
        if (self.is_fatal or has_own_survival) and not self.survival_first:
            applies["survival"] = self._established & ~self._bred
            survival[self._bred] = np.nan
        for rate, response in responses.items():
            if np.isfinite(response).any():
                reason = f"{rate}: it is blank, and is taken to be as for others of that size"
                self._note(applies[rate] & np.isnan(response), reason)
        if has_own_survival:
            responses[AFTER_FLOWERING] = np.where(self._bred, self.alive, np.nan)
        return responses

    @property
    def offspring(self) -> Floats:
        """By row, its seeds or offspring, with 0 where it could have had none."""
        has_none = (self._flowering == 0) | (self.survival_first & (self.alive == 0) & ~self._bred)
        return np.where(has_none, 0, self._seeds)

    @property
    def seed_rates(self) -> list[str]:
        """The rates whose product is the mean seeds of an individual at the census."""
        rates = [rate for rate in ("flowering", "seeds") if self._has(rate)]
        return ["survival", *rates] if self.survival_first else rates

    def _has(self, rate: str) -> bool:
        return rate in self.responses and bool(np.isfinite(self.responses[rate]).any())

    def flows(self, growth: str, births: Mapping[str, Any] | None) -> dict[str, Any]:
        """The stage's keys, from the distribution of the next size and one breeder's births."""

        def living_on(rate: str | int) -> dict[str, Any]:
            return {"becomes": {"individual": {"rate": rate, "z": growth}}}

        produces = {"produces": {"individual": births}} if births else {}
        if not self._has("flowering"):
            if self.survival_first and births:
                return {"events": {"survives": {"rate": "survival", **produces, **living_on(1)}}}
            return living_on("survival") | produces
        flowers = {"rate": "survival * flowering" if self.survival_first else "flowering"}
        if AFTER_FLOWERING in self.responses:
            flowers |= living_on(AFTER_FLOWERING)
        elif not self.is_fatal:
            flowers |= living_on(1 if self.survival_first else "survival")
        return living_on("(1 - flowering) * survival") | {"events": {"flowers": flowers | produces}}

    @property
    def description(self) -> str:
        if self._growth_first:
            text = (
                "Individuals survive, then grow, then reproduce at rates fitted to their old size"
            )
        elif self.survival_first:
            text = "Individuals survive, then reproduce by their size at the census, then grow"
        else:
            text = "Individuals reproduce by their size at the census, then survive, then grow"
        text += "; recruits are counted at the next."
        if self._evidence:
            text += f" This is because {self._evidence}."
        if self.is_fatal:
            text += " Flowering is fatal."
        elif AFTER_FLOWERING in self.responses:
            text += " Those that flower have a survival of their own."
        return text
