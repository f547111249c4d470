"""Which column of a census sheet holds what."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from instar.errors import InputError, suggest
from instar.estimation.census.sheet import wide
from instar.io.tables import cells
from instar.io.tables.data_table import DataTable

HEADINGS = {
    "id": "id plant individual tag ind animal tree genet plant_id tree_id individual_id",
    "plot": "plot site quadrat subplot",
    "year": "year census yr time date census_date season",
    "year_next": "year_next next_year year2 date_next next_date date2 time_next census_next",
    "interval": "interval interval_years interval_months interval_days census_interval dt",
    "stage": "stage class state from stage_t",
    "fate": "fate stage_next next_stage stage2 to stage_t1",
    "size": "log_size ln_size size z size_t log_volume ln_vol volume height diameter dbh",
    "size_next": "log_size_next ln_size_next size_next next_size z_next z1 size2 size_t1",
    "survival": "survival survived surv",
    "dead": "dead died",
    "dormant": "dormant",
    "missing": "missing lost",
    "recruit": "recruit seedling",
    "flowering": "flowering repro flowered reproduced fcode",
    "seeds": "seeds seed intact_seed fruits flower_n flowers eggs",
    "offspring": "offspring recruits mx",
    "total_offspring": "total_offspring offspring_total",
    "parent": "parent mother dam parent_id mother_id",
    "parent_size": "log_parent_size parent_log_size parent_size mother_size maternal_size",
    "offspring_size": "log_offspring_size offspring_log_size offspring_size",
    "age_at_death": "age_at_death death_age lifespan longevity",
    "censored": "censored",
    "age": "age x",
    "alive": "alive nx survivors",
    "deaths": "deaths dx",
    "count": "count n freq frequency counts n_individuals individuals n_plants n_trees",
}
"""For each role, the headings that are taken to have it."""
EVENT_ROLES = ("survival", "dead", "flowering", "seeds", "offspring")
NEXT_STATE = {"stage": "fate", "size": "size_next"}
"""For each kind of state, the role of the column that has it at the next census."""
MOST_NUMBERED_STAGES = 12
"""A column headed only by years holds sizes if it has more different numbers than this."""
_ANSWERS = {"0", "1", "yes", "no", "y", "n", "true", "false"}
_WORDS_FOR_FATES = ({"alive", "dead"}, {"live", "dead"}, {"survived", "died"})
_LETTERS_FOR_FATES = ({"a", "d"}, {"l", "d"})
"""These count only under the heading status."""


class Roles(NamedTuple):
    table: DataTable
    """In long form, if the sheet was wide."""
    columns: dict[str, str]
    blocks: wide.Blocks | None = None
    step: float = 1.0
    """The time between censuses, as far as the headings show it."""


def read_roles(table: DataTable, given: Mapping[str, str]) -> Roles:
    blocks = wide.find_blocks(table)
    found = blocks and _roles_if_wide(table, given, blocks)
    return found or Roles(table, _assign_roles(table, given))


def _roles_if_wide(table: DataTable, given: Mapping[str, str], blocks: wide.Blocks) -> Roles | None:
    """A sheet is wide if the size or the stage has a column for each year."""
    long = wide.stacked(table, blocks)
    if any(long.find(name) is None for name in given.values() if name):
        return None
    columns = _assign_roles(long, given)
    if wide.BARE in blocks.headings and not set(NEXT_STATE) & set(columns):
        is_size = wide.holds_sizes(long, wide.BARE, MOST_NUMBERED_STAGES)
        columns["size" if is_size else "stage"] = wide.BARE
    in_blocks = {role for role, name in columns.items() if name in blocks.headings}
    states = {
        role for role in in_blocks & set(NEXT_STATE) if len(blocks.headings[columns[role]]) > 1
    }
    if not states:
        return None

    # Two states beside their own fate, births or year are those of a paired sheet.
    has_own_events = not {*EVENT_ROLES, "year"}.isdisjoint(columns.keys() - in_blocks)
    if len(blocks.times) == 2 and has_own_events and in_blocks.isdisjoint(EVENT_ROLES):
        first, second = blocks.times
        paired = dict(given)
        for role in in_blocks:
            own = blocks.headings[columns[role]]
            paired[role] = own.get(first, "")
            if f"{role}_next" in HEADINGS or role in NEXT_STATE:
                paired[NEXT_STATE.get(role, f"{role}_next")] = own.get(second, "")
        return Roles(table, _assign_roles(table, paired), step=float(second - first))

    unused = {*NEXT_STATE, *NEXT_STATE.values()} - states
    columns = {role: name for role, name in columns.items() if role not in unused}
    if "year" in in_blocks:
        columns["census_date"] = columns["year"]
    return Roles(long, {"id": wide.ROW} | columns | {"year": wide.TIME}, blocks)


def _assign_roles(table: DataTable, given: Mapping[str, str]) -> dict[str, str]:
    """The heading of each role. A role that is given as "" is left without a column."""
    for role in given:
        if role not in HEADINGS:
            remedy = suggest(role, HEADINGS, "roles")
            raise InputError("columns", f"there is no role {role!r}", remedy)
    columns = {role: table.names[table.position(name)] for role, name in given.items() if name}
    for role, headings in HEADINGS.items():
        if role in given or role in columns:
            continue
        positions = [table.find(heading) for heading in headings.split()]
        present = [table.names[position] for position in positions if position is not None]
        if unclaimed := [name for name in present if name not in columns.values()]:
            columns[role] = unclaimed[0]
    if "size" in columns and "size_next" not in given:
        position = table.find(f"{columns['size']}_next")
        if position is not None:
            columns["size_next"] = table.names[position]
    for state, following in NEXT_STATE.items():
        # Headings are matched without their signs, so t-1 has passed for t1.
        is_earlier = re.search(r"t\s*[-\u2212]\s*1", columns.get(following, ""), re.I)
        if is_earlier and state in columns and {state, following}.isdisjoint(given):
            columns[state], columns[following] = columns[following], columns[state]
    if "survival" not in columns and "survival" not in given:
        columns = _with_survival(table, columns)
    return columns


def _with_survival(table: DataTable, columns: dict[str, str]) -> dict[str, str]:
    """Beside a state, a column `alive`, or any of the words alive and dead, is survival."""
    if set(NEXT_STATE).isdisjoint(columns):
        return columns
    states = [columns["stage"], columns.get("fate")] if "stage" in columns else []
    for position, name in enumerate(table.names):
        found = {row.at(position) for row in table.rows}
        words = {cells.label(cell).casefold() for cell in found if not cells.is_gap(cell)}
        is_alive = name == columns.get("alive") and words <= _ANSWERS
        is_status = name.casefold() == "status" and words in _LETTERS_FOR_FATES
        if name not in states and (is_alive or is_status or words in _WORDS_FOR_FATES):
            return {role: own for role, own in columns.items() if own != name} | {"survival": name}
    return columns
