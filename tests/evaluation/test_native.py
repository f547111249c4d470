"""The compiled rates against their NumPy twin."""

import ctypes
import subprocess
import sys

import numpy as np
import pytest
from helpers import discrete

from instar.evaluation.evaluate import Program, parameter_values
from instar.evaluation.native import Native
from instar.expressions.syntax import parse
from instar.expressions.trees import leaf
from instar.expressions.vocabulary import FUNCTIONS
from instar.model.model import scope_of

MODEL = discrete({"x": {}, "y": {}}, parameters={"k": 1.5, "p": [-1, 0.5, 2, 3]})
POINTS = np.array([-2.5, -1, -0.3, 0, 0.5, 1, 2, 2.7, 3, 40, np.inf, np.nan])


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x)" for name, count in FUNCTIONS.items() if count == 1),
        *(f"x {op} y" for op in ("+", "-", "*", "/", "**", "<", "<=", "==", "!=", "and", "or")),
        "min(x, y) + max(k, x)",
        "not x",
        "x if y > 0 else -k",
        "x ** 3 + x ** -2",
        "p[x]",
        "[y, k][x]",
        "[4, 5, 6][x] + [7, 8, 9, 10][x + y]",
        "interp(x, p, [1, 4, 9, 0])",
        "interp(x, [0, 1], [y, 2])",
        "interp(x, [-y - 1, 0, 5], [1, 2, 0])",
        "min(x, 9) % 0.7 + min(x, 9) // 2",
        "k",
        "2",
    ],
)
def test_native_code_matches_numpy(text):
    bound, x, y = scope_of(MODEL).bind(parse(text)), leaf("count", "x"), leaf("count", "y")
    code, known, out = Native([bound], [y], [x]), parameter_values(MODEL), np.empty(len(POINTS))
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 4)(code.address)
    for shared in np.array([[0.0], [0.5], [2.0]]):
        arrays = (code.constants(known), shared, POINTS, out)
        function(len(POINTS), len(POINTS), *(array.ctypes.data for array in arrays))
        (expected,) = Program([bound], known)({x: POINTS, y: shared[0]})
        np.testing.assert_allclose(out, expected, rtol=1e-13, atol=1e-15)


def test_code_caught_in_a_reference_cycle_is_freed_safely():
    """In another process, since a fault here is a crash."""
    script = """
import gc
from instar.evaluation.native import Native
from instar.expressions.trees import leaf

x = leaf("name", "x")
for k in range(30):
    cycle = [Native([x * x + k], [x], [])]
    cycle.append(cycle)
    del cycle
    gc.collect()
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=100).returncode == 0
