"""Tables as people write them: CSV and its relatives, workbooks, R files and DataFrames.

Start at `sources.py`, which turns any file into `sheets.py` of `cells.py`, with `comments.py` for
text and `workbooks/` for Excel. `matrices/` finds a matrix in those rows, and `data_table.py` named
columns of observations. `layout/` tells what each row is, and `account.py` reports those that are
set aside. `timing/` reads dates and units of time, and `write_tables.py` writes.
"""
