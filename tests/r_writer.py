"""Just enough of R's serialisation to make small databases for tests."""

import struct

import numpy as np


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def characters(text):
    return integers(9, -1) if text is None else integers(0x8009, len(text.encode())) + text.encode()


def pairs(items):
    links = (integers(0x402, 1) + characters(name) + value for name, value in items.items())
    return b"".join(links) + integers(254)


def vector(kind, length, body, attributes):
    flagged = integers(kind | (0x200 if attributes else 0), length)
    return flagged + body + (pairs(attributes) if attributes else b"")


def strings(texts):
    return vector(16, len(texts), b"".join(map(characters, texts)), {})


def whole_numbers(values, **attributes):
    return vector(13, len(values), integers(*values), attributes)


def matrix(values):
    values = np.array(values, dtype=">f8")
    return vector(14, values.size, values.T.tobytes(), {"dim": whole_numbers(values.shape)})


def listed(items):
    if isinstance(items, dict):
        return vector(19, len(items), b"".join(items.values()), {"names": strings(list(items))})
    return vector(19, len(items), b"".join(items), {})


def s4(slots):
    return integers(25 | 0x200) + pairs(slots)


def database(records, layout="list"):
    """`records` are (A, U, F, C)."""
    count = len(records)
    metadata = {
        "SpeciesAccepted": strings([f"Species {i}" if i else None for i in range(count)]),
        "Class": whole_numbers(
            [1 + i % 2 for i in range(count)], levels=strings(["Aves", "Mammalia"])
        ),
    }
    parts = [
        dict(zip(("matA", "matU", "matF", "matC"), map(matrix, r), strict=True)) for r in records
    ]
    if layout == "list":
        whole = listed({"metadata": listed(metadata), "mat": listed(list(map(listed, parts)))})
    else:
        whole = s4({"data": listed({"mat": listed(list(map(s4, parts)))} | metadata)})
    return b"RDX2\nX\n" + integers(2, 0x30500, 0x20300) + pairs({"comadre": whole})
