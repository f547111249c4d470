"""Solvers as object files, each with a C entry point that takes one pointer.

To run one, `keys.py` names its file, `store.py` reads that from the package or from the user's
cache, `loading.py` links it, and `arguments.py` fills the block that it is pointed to. If there is
no such file, `compiler.py` makes it, with `entry.py` and `references.py`. Only those three import
Numba.
"""
