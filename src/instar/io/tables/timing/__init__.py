"""The time of each row of a table.

Start at `times.py`, which draws on `dates.py` for the calendar and `time_units.py` for lengths of
time. `rounds.py` groups the dates of a census into its visits.
"""
