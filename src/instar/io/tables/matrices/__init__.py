"""A square matrix and its stage names, from a sheet or from the notation of R or Matlab.

Start at `matrix_table.py`. `matrix_axes.py` tells which way the matrix runs, `matrix_margins.py`
takes off its totals, and `matrix_text.py` has the notations.
"""
