"""The `equilibrium` and `bifurcate` commands."""

from __future__ import annotations

from typing import Unpack

from instar.analysis.command import Mesh, command
from instar.analysis.ranges import Ranges, read_ranges
from instar.analysis.stability.bifurcation import Bifurcation
from instar.analysis.stability.equilibrium import Equilibrium
from instar.analysis.stability.repeating import equilibrium_of
from instar.analysis.stability.shared import steady_options
from instar.errors import InputError
from instar.io.load import load_plain
from instar.io.options import ModelLike, Reading
from instar.model import fields


@command
def equilibrium(
    model: ModelLike,
    *,
    at: float | None = None,
    rtol: float | None = None,
    mesh: Mesh | None = None,
    **reading: Unpack[Reading],
) -> Equilibrium:
    """Equilibria, stable or not, with their roots and their sensitivity to the parameters.

    With repeating actions it is the state just after them that repeats over their common period.

    at: hold rates that change with time at this moment.
    rtol: the relative accuracy wanted, where there is a mesh (default 1e-6).
    mesh: a fixed number of midpoints for an integral projection model.

    >>> round(equilibrium("blowfly").values["adult"], 2)
    2013.05
    """
    model = load_plain(model, **reading)
    return equilibrium_of(model, steady_options(model, at, rtol, mesh))


@command
def bifurcate(
    model: ModelLike,
    vary: Ranges,
    *,
    points: int = 60,
    attractors: float = 1,
    at: float | None = None,
    mesh: Mesh | None = None,
    **reading: Unpack[Reading],
) -> Bifurcation:
    """Follow every equilibrium along a parameter, and locate invasions, folds and cycles' onsets.

    vary: "q=1:10" or {"q": (1, 10)}. A second range gives `curves` in the plane of the two.
    points: the least number of points across the range.
    attractors: the work allowed for `attractor`, as a multiple of the usual. 0 skips it.
    at, mesh: as for `equilibrium`.

    >>> round(bifurcate("blowfly", "q=1:4").points[0].value, 5)
    2.60893
    """
    model = load_plain(model, **reading)
    if len(ranges := read_ranges(model, vary, "vary")) > 2:
        raise InputError("vary", "it takes one or two parameters", "For more, use sweep.")
    count = fields.read_keys({"points": points}, {"points": fields.counting})
    if not 5 <= points <= 10_000:
        raise InputError("points", f"it is {points}", "Give from 5 to 10,000.")
    work = fields.read_keys({"attractors": attractors}, {"attractors": _multiple})
    options = steady_options(model, at, None, mesh) | {"attractors": 1.0} | count | work
    return Bifurcation(model, options | {"vary": ranges})


def _multiple(value: object) -> float:
    """True and False stand for 1 and 0."""
    multiple = float(value) if isinstance(value, bool) else fields.real(value)
    if multiple < 0:
        raise InputError("", f"it is {multiple:g}", "Give 0 to skip them, or more.")
    return multiple
