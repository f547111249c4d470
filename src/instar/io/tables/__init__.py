"""Tables as people write them: CSV and its relatives, workbooks, R files and DataFrames.

Start at `sources.py`, which turns any file into `sheets.py` of `cells.py`, with `workbook.py` for
Excel. `matrix_table.py` finds a matrix in those rows, and `data_table.py` named columns of
observations. `comments.py`, `headings.py` and `body.py` tell what each row is, and `account.py`
reports those that are set aside. `times.py` reads dates and units of time.
`matrix_text.py` has the notations of R and Matlab, and `write_tables.py` writes.
"""
