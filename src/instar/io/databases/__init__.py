"""The COMPADRE and COMADRE databases of matrices.

Start at `collection.py`, which is what the user gets. `r_objects.py` reads R's binary format, and
`compadre.py` finds the matrices and their metadata in it.
"""
