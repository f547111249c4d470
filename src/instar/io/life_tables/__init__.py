"""From a life table to a Leslie model.

Start at `life_table.py`. `layouts.py` takes one table from a published file, by the conditions in
`choice.py`. `headings.py` says what a column's name means, `columns.py` finds the columns and their
`ages.py`, and `notation.py` settles the symbols that have two meanings. `survival.py`, `births.py`
and `person_years.py` then read those, and warn or refuse wherever a column could mean two things.
`fertility.py` adds birth rates from a second file.
"""
