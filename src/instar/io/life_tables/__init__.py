"""From a life table to a Leslie model.

Start at `life_table.py`. `headings.py` says what a column's name means, and `columns.py` finds the
ages and the columns in a sheet. `survival.py` and `births.py` then read those, and warn or refuse
wherever a column could mean two things.
"""
