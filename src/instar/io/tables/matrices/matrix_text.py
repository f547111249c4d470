"""Matrices in the notation of Matlab, R and Python. The text is matched, never run."""

from __future__ import annotations

import math
import re

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, brief
from instar.expressions.printing import plain_number
from instar.io.tables import cells
from instar.io.tables.matrices.matrix_table import Table

_ASSIGNMENT = r"(?:[\w.]+\s*(?:<-|=)\s*)?"
_START = re.compile(
    rf"{_ASSIGNMENT}(?:(?:np|numpy)\.\w+\(\s*)?(\[(?!\d*,\d*\])|(?:matrix|rbind|cbind)\s*\()"
)
"""The opening of a matrix. R's printed column labels, such as [,1], are not one."""
_VECTOR = re.compile(r"\bc\s*\(([^()]*)\)")
_QUOTED = r'"(?:\\.|[^"\\])*"'
_NAMES = re.compile(
    rf"""dimnames\s*=\s*list\s*\((?:{_QUOTED}|'[^']*'|[^()"']|\((?:{_QUOTED}|[^()"])*\))*\)"""
)
_MATLAB_SCALED = r"\s*(?:\w+ *=)?\s*(1\.0e[-+]\d+) *\*\n([\d\s.]+)$"
"""As Matlab prints a matrix: a common factor, and then the rows."""
_R_DPUT = r"(?s)\s*structure\((c\([^()]*\)),\s*\.?[dD]im\s*=\s*c\([^()]*\)(.*)"
_SAMPLE_CHARACTERS = 200_000
_FORMS = "Write [0 3; 0.2 0], or matrix(c(0, 3, 0.2, 0), nrow = 2, byrow = TRUE)."


def _code(text: str) -> str:
    """The text as one would type it, without comments or marks of continuation."""
    if scaled := re.match(_MATLAB_SCALED, text):
        return "[" + re.sub(r"[\d.]+", rf"\g<0>*{scaled[1]}", scaled[2]) + "]"
    if dumped := re.match(_R_DPUT, text):
        text = f"matrix({dumped[1]}{dumped[2].replace('.Dimnames', 'dimnames')}"
    text = re.sub(r'("(?:\\.|[^"\\\n])*")|[#%].*', lambda found: found[1] or "", text)
    return re.sub(r"\.\.\.[ \t]*\n", " ", text).strip()


def is_notation(text: str) -> bool:
    return bool(_START.match(_code(text[:_SAMPLE_CHARACTERS])))


def read_notation(text: str) -> Table:
    code = _code(text).rstrip("; \n")
    start = _START.match(code)
    assert start is not None
    body = code[start.start(1) :]
    if body.startswith("["):
        return Table(_bracketed(body))
    if not body.endswith(")") or re.search(r"<-", re.sub(r'"[^"]*"', "", body)):
        raise InputError("", "more follows the matrix", "Keep one matrix to a file.")
    names = None
    if found := _NAMES.search(body):
        names = _row_names(found[0])
        body = body.replace(found[0], "")
    vectors = [_numbers(vector) for vector in _VECTOR.findall(body)]
    if body.startswith("matrix"):
        return Table(_reshaped(vectors, _VECTOR.sub("", body)), names)
    matrix = _square(vectors)
    labels = re.findall(r"(\w+)\s*=\s*c\s*\(", body)
    return Table(matrix.T if body.startswith("cbind") else matrix, labels or None)


def _row_names(dimnames: str) -> list[str] | None:
    first = re.search(rf"""c\s*\(((?:{_QUOTED}|[^()"])*)\)""", dimnames)
    quoted = re.findall(rf"{_QUOTED}|'[^']*'", first[1] if first else "")
    return [re.sub(r"\\(.)", r"\1", name[1:-1]) for name in quoted] or None


def _bracketed(body: str) -> Floats:
    flipped = body.endswith(("]'", "].'", ").T"))
    inner = re.fullmatch(r"\[(.*)\](?:\)|\)\.T|\.?')?", body, re.DOTALL)
    if inner is None:
        raise InputError("", "the matrix does not end with ]", _FORMS)
    nested = re.fullmatch(r"(?:[\s,;]*\[[^][]*\])+[\s,]*", inner[1])
    rows = re.findall(r"\[([^][]*)\]", inner[1]) if nested else re.split(r"[;\n]", inner[1])
    matrix = _square([_numbers(row) for row in rows if row.strip()])
    return matrix.T if flipped else matrix


def _reshaped(vectors: list[list[float]], rest: str) -> Floats:
    """R fills a matrix by columns unless told otherwise."""
    size = math.isqrt(len(vectors[0])) if len(vectors) == 1 else 0
    if not size or size**2 != len(vectors[0]):
        raise InputError("", "matrix() needs one c(...) with a square number of entries", _FORMS)
    by_row = False
    arguments = re.sub(r"\s|data\s*=", "", rest)[len("matrix(") : -1]
    for word in filter(None, arguments.split(",")):
        if truth := re.fullmatch(r"(?:by(?:row)?=)?(TRUE|T|FALSE|F)", word):
            by_row = truth[1].startswith("T")
        elif not re.fullmatch(rf"(?:n(?:r|row|c|col)=)?{size}L?", word):
            raise InputError("", f"{brief(word)} does not fit a {size} by {size} matrix", _FORMS)
    return np.reshape(vectors[0], (size, size), order="C" if by_row else "F")


def _numbers(text: str) -> list[float]:
    words = re.split(r"[\s,]+", re.sub(r"\s*([*/])\s*", r"\1", text).strip(" ,\n\t"))
    return [math.prod(cells.to_number(part, ".") for part in word.split("*")) for word in words]


def _square(rows: list[list[float]]) -> Floats:
    if not rows:
        raise InputError("", "the matrix is empty", _FORMS)
    for position, row in enumerate(rows, 1):
        if len(row) != len(rows):
            cause = f"it has {len(row)} entries, and there are {len(rows)} rows"
            raise InputError(f"row {position}", cause, "A projection matrix is square.")
    return np.array(rows)


def to_matlab(matrix: Floats) -> str:
    return "[" + "; ".join(" ".join(_spelled(row)) for row in matrix) + "]\n"


def to_r(matrix: Floats, names: list[str]) -> str:
    rows = ",\n  ".join(", ".join(_spelled(row)) for row in matrix)
    quoted = ", ".join('"' + re.sub(r'(["\\])', r"\\\1", name) + '"' for name in names)
    labels = f"dimnames = list(c({quoted}), c({quoted}))"
    return f"matrix(c(\n  {rows}\n), nrow = {len(matrix)}, byrow = TRUE, {labels})\n"


def _spelled(row: Floats) -> list[str]:
    return [repr(plain_number(value)) for value in row.tolist()]
