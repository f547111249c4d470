"""Random runs in continuous time: whole individuals, event by event, or expected numbers.

Start with `replicates.py`, which sets up runs of individuals for the compiled `kernel/`. That is
Gillespie's method, with an integrated hazard. `readings.py` says what totals, flows and lags mean
among individuals, `needs.py` what must be followed, and `plan.py` lays that out as tables.
`landmarks.py` and `roughness.py` bound the steps, and `timetable.py` adds stops for actions and
conditions. `weather.py` draws the random inputs.

`expected.py` has the runs without individuals, whose solutions `crossings.py` searches.
"""
