"""Files saved by R, among them the COMPADRE and COMADRE databases of matrices.

Start at `collection.py`, which is what the user gets. `r_objects.py` reads R's format, from
`r_streams.py`. In it `compadre.py` finds a database, and `r_tables.py` other matrices and tables.
"""
