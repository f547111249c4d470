"""Sizes past which input is refused or a result is withheld. docs/limits.md lists them."""

FILE_BYTES = 200_000_000
UNPACKED_BYTES = 1_000_000_000
MODEL_FILE_BYTES = 50_000_000
TABLE_CELLS = 10_000_000
EXPRESSION_CHARACTERS = 20_000
EXPRESSION_DEPTH = 200
CLASSES = 2_000_000
MESH_TRAITS = 2
"""Of a stage on a mesh. In continuous time its clock counts."""
LEVELS = 1_000
"""In a group, and their combinations in one stage, variable or input."""
ACTION_TIMES = 1_000_000
RANDOM_CLASSES = 5_000
STEPS = 10_000_000
OUTPUT_VALUES = 50_000_000
SWEEP_POINTS = 1_000_000
DENSE_CLASSES = 1_200
"""Above this, results that need a full matrix or its whole spectrum are withheld."""
