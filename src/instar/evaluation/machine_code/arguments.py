"""A call's arguments as one block of 8-byte words, which `entry.py` unpacks.

The first word is for the result. Then each number has a word with its value, and each array, record
or random generator has one with its address. Tuples are opened out in order. An array's address is
that of the Python object: reading its data and shape here would take ten times as long.
"""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

Signature = tuple[tuple[Any, ...], ...]
"""The kind of each argument, and after each tuple the kinds of its items."""

ARRAY = "array"
"""With its dtype, its number of dimensions, and whether it is contiguous."""
RECORD = "record"
"""With its dtype."""
TUPLE = "tuple"
"""With its class and length."""
FLOAT = "float"
INTEGER = "integer"
BOOLEAN = "boolean"
GENERATOR = "generator"
NONE = "none"


def flattened(given: tuple[Any, ...]) -> tuple[Signature, list[Any]]:
    """The signature and the words, which hold only for as long as the arguments are kept."""
    kinds: list[tuple[Any, ...]] = []
    words: list[Any] = []
    _add(given, kinds, words)
    return tuple(kinds), words


def _add(values: tuple[Any, ...], kinds: list[tuple[Any, ...]], words: list[Any]) -> None:
    for value in values:
        if isinstance(value, np.void):  # first, since a record is slow to say what it is not
            kinds.append((RECORD, value.dtype))
            words.append(id(value))
        elif isinstance(value, np.ndarray):
            kinds.append((ARRAY, value.dtype, value.ndim, value.flags.c_contiguous))
            words.append(id(value))
        elif isinstance(value, tuple):
            kinds.append((TUPLE, type(value), len(value)))
            _add(value, kinds, words)
        elif isinstance(value, (float, np.floating)):
            kinds.append((FLOAT,))
            words.append(value)
        elif isinstance(value, (bool, np.bool_)):
            kinds.append((BOOLEAN,))
            words.append(int(value))
        elif isinstance(value, (int, np.integer)):
            kinds.append((INTEGER,))
            words.append(value)
        elif value is None:
            kinds.append((NONE,))
            words.append(0)
        elif isinstance(value, np.random.Generator):
            kinds.append((GENERATOR,))
            words.append(value.bit_generator.ctypes.bit_generator.value)
        else:
            raise TypeError(f"compiled code cannot take a {type(value).__name__}")


def layout(signature: Signature, returns: Any) -> struct.Struct:
    """Of the block."""
    result = "d" if returns is float else "q"
    codes = ["d" if kind == FLOAT else "q" for kind, *_ in signature if kind != TUPLE]
    return struct.Struct("".join([result, *codes]))
