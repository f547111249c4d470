"""Tables as people write them: CSV and its relatives, workbooks and DataFrames.

Start at `sheets.py`, which turns any of them into rows of `cells.py`, with `workbook.py` for Excel.
`comments.py`, `headings.py` and `body.py` tell what each row is; `account.py` reports on that.
`matrix_table.py` finds a matrix in those rows, and `data_table.py` named columns of observations.
`matrix_text.py` has the notations of R and Matlab, and `write_tables.py` writes.
"""
