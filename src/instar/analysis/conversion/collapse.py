"""An integral projection model as a matrix over the user's own size classes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from instar import backends
from instar.analysis.growth.kernels import KernelAnalysis
from instar.discrete.demography.merge import grouped
from instar.errors import InputError, Undefined
from instar.model.model import Model


def collapsed(model: Model, limits: Sequence[float], at: float | None) -> Model:
    """`limits` divide each stage's first trait; ages and any second trait are merged."""
    backends.require_kernel(model, "classes", "Leave it out.")
    analysis = KernelAnalysis(model, {"at": at, "breaks": sorted(limits)})
    layout = analysis._layout
    names: list[str] = []
    group = np.zeros(layout.size, dtype=np.intp)
    used: set[float] = set()
    for name in layout.names:
        group[layout.span(name)] = len(names)
        if name not in layout.meshes:
            names.append(name)
            continue
        trait, mesh = next(iter(layout.meshes[name].items()))
        edges = [mesh.low, *sorted({x for x in limits if mesh.low < x < mesh.high}), mesh.high]
        values = next(
            v
            for node, v in layout.trait_values()
            if node.op == "trait" and node.value == (name, trait)
        )
        group[layout.span(name)] += np.searchsorted(edges[1:-1], values, "right")
        names += [f"{name} {low:g} to {high:g}" for low, high in itertools.pairwise(edges)]
        used.update(edges)
    for limit in set(limits) - used:
        raise InputError("classes", f"{limit:g} lies in no stage's range", "Give limits inside it.")
    try:
        return grouped(analysis._rates, analysis._growth.right, names, group)
    except Undefined as reason:
        raise InputError(
            "classes", f"it needs a stable distribution, but {reason}", "Change the model."
        ) from None
