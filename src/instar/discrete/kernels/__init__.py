"""Integral projection models: the terms of the matrix, spread over a mesh by their kernels.

Smooth kernels use Gauss-Legendre panels (the Nystrom method), and others share their arrivals
between neighbouring nodes. Start with `mesh_transitions.py`; `mesh_choice.py` picks the mesh.
"""
