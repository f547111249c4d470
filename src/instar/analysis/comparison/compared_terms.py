"""What differs between compared models: matrix entries, or parameters."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from instar import backends
from instar.analysis.growth.analyze import analyze
from instar.analysis.growth.result import Analysis
from instar.arrays import Floats
from instar.backends import Kind
from instar.discrete.projection.matrix import SteadyRates
from instar.errors import InputError, Notice, Undefined, listing, located
from instar.lifecycle.groups.families import families_of
from instar.model.entries import Entries
from instar.model.model import Model, split_element
from instar.numerics.linear.operators import spectrum_of
from instar.numerics.linear.spectrum import Spectrum

MOST_TERMS = 2_000
_MIDPOINTS = 200
"""Kernels are compared on one mesh."""


class Terms(NamedTuple):
    """Each model is a point, with one coordinate per term."""

    kind: str
    names: list[str]
    points: Floats
    growth: Callable[[Floats], float]
    slopes: Callable[[Floats], Floats]
    notices: list[Notice]


def terms_of(models: Mapping[str, Model], by: str | None, at: float | None) -> Terms:
    first, *others = models.values()
    alike = all(_shape(other) == _shape(first) for other in others) if first.parameters else False
    if by == "parameters" and not alike:
        raise InputError(
            "by", "the models differ in more than parameter values", "Use --by entries."
        )
    if alike and by != "entries":
        terms = _parameters(models, at)
    else:
        terms = _WITHOUT_PARAMETERS[backends.kind_of(first)](models, at)
    if len(terms.names) > MOST_TERMS:
        raise InputError(
            "compare", f"over {MOST_TERMS:,} terms differ", "Merge stages, or use parameters."
        )
    return terms


def _shape(model: Model) -> object:
    lengths = {name: np.shape(value) for name, value in model.parameters.items()}
    return model.to_dict() | {"name": "", "source": "", "parameters": lengths}


def _elements(model: Model) -> dict[str, float]:
    found: dict[str, float] = {}
    for name, value in model.parameters.items():
        found |= (
            {f"{name}[{i}]": x for i, x in enumerate(value)}
            if isinstance(value, tuple)
            else {name: value}
        )
    return found


def _parameters(models: Mapping[str, Model], at: float | None) -> Terms:
    values = [_elements(model) for model in models.values()]
    names = [name for name in values[0] if len({row[name] for row in values}) > 1]
    first = next(iter(models.values()))
    labelled = families_of(first).labelled

    def at_point(point: Floats) -> Analysis:
        with located("a mixture of the models", ", "):
            return analyze(
                first.with_parameters(dict(zip(names, point.tolist(), strict=True))), at=at
            )

    def growth(point: Floats) -> float:
        result = at_point(point)
        if result.lambda_ is None:
            raise InputError("compare", f"there is no lambda: {result.undefined['lambda']}", "")
        return result.lambda_

    def slopes(point: Floats) -> Floats:
        result = at_point(point)
        found = []
        for name, position in (split_element(first, key) for key in names):
            slope = result._needs("parameters")[name].sensitivity
            if slope is None:
                reason = result.undefined[f"parameters.{labelled(name)}.sensitivity"]
                raise Undefined(f"{labelled(name)}: {reason}")
            found.append(slope if position is None else slope[position])
        if backends.census_step(first):
            return np.array(found)
        # Without censuses these are the sensitivities of r, and lambda is exp(r).
        return np.array(found) * result._needs("lambda_")

    points = np.array([[row[name] for name in names] for row in values])
    labels = list(map(labelled, names))
    return Terms("parameters", labels, points, growth, slopes, at_point(points[0]).warnings)


def _entries(models: Mapping[str, Model], at: float | None) -> Terms:
    matrices = []
    notices = []
    labels: list[str] = []
    first = next(iter(models.values()))
    for name, model in models.items():
        with located(name, ", "):
            if backends.census_step(model) != first.step:
                raise InputError(
                    "",
                    "entries are compared only in discrete time, at one step",
                    "Vary parameters.",
                )
            try:
                rates = backends.matrix_rates(model, at)
                matrix = rates.projection.matrix
            except Undefined as reason:
                raise InputError("", f"it has no matrix: {reason}") from None
            own = rates.layout.labels()
            labels = labels or own
            if sorted(own) != sorted(labels):
                raise InputError(
                    "", f"its stages are {listing(own)}", f"Give every model {listing(labels)}."
                )
        position = {label: i for i, label in enumerate(labels)}
        moved = np.array([position[label] for label in own])
        matrices.append(
            Entries.collect(len(own), moved[matrix.rows], moved[matrix.columns], matrix.values)
        )
        notices += rates.notices
    union = Entries.add_up(len(labels), matrices)
    keys = union.columns * union.size + union.rows
    values = np.zeros((len(matrices), len(union)))
    for row, matrix in zip(values, matrices, strict=True):
        row[keys.searchsorted(matrix.columns * union.size + matrix.rows)] = matrix.values
    differing = np.ptp(values, axis=0) > 0
    rows = union.rows[differing]
    columns = union.columns[differing]

    def spectrum(point: Floats) -> Spectrum:
        entries = values[0].copy()
        entries[differing] = point
        return Spectrum(
            Entries(union.size, union.rows, union.columns, entries).select(entries != 0)
        )

    def slopes(point: Floats) -> Floats:
        found = spectrum(point)
        return found.left[rows] * found.right[columns]

    names = [f"{labels[j]}->{labels[i]}" for i, j in zip(rows, columns, strict=True)]
    return Terms(
        "entries", names, values[:, differing], lambda point: spectrum(point).root, slopes, notices
    )


def _flows(models: Mapping[str, Model], at: float | None) -> Terms:
    """Kernels on one mesh. Each model's coordinates say how far each flow has moved towards it."""
    rates: list[SteadyRates] = []
    for name, model in models.items():
        if backends.census_step(model):
            own = backends.steady_rates(model, at, _MIDPOINTS)
            if not rates or own.layout.labels() == rates[0].layout.labels():
                rates.append(own)
                continue
        cause = "its stages or ranges differ from the first model's"
        raise InputError(name, cause, "Give all the same.")
    kernels = [_kernel_by_flow(own) for own in rates]
    base = rates[0].projection.matrix
    nothing = base.scaled(0)
    changes = [
        (k, place, kernel.get(place, nothing) + kernels[0].get(place, nothing).scaled(-1))
        for k, kernel in enumerate(kernels[1:], 1)
        for place in kernel | kernels[0]
    ]
    changes = [
        item for item in changes if np.abs(item[2] @ np.sqrt(np.arange(base.size))).max() > 1e-12
    ]

    def spectrum(point: Floats) -> Any:
        return spectrum_of(
            functools.reduce(
                operator.add,
                (c.scaled(x) for (_, _, c), x in zip(changes, point, strict=True)),
                base,
            )
        )

    def slopes(point: Floats) -> Floats:
        found = spectrum(point)
        return np.array([found.left @ (change @ found.right) for _, _, change in changes])

    points = np.array([[float(k == owner) for owner, _, _ in changes] for k in range(len(kernels))])
    notice = Notice("mesh", f"The kernels are compared on {_MIDPOINTS} midpoints.")
    return Terms(
        "flows",
        [place for _, place, _ in changes],
        points,
        lambda point: spectrum(point).root,
        slopes,
        [*rates[0].notices, notice],
    )


def _kernel_by_flow(rates: SteadyRates) -> dict[str, Any]:
    rates.projection  # noqa: B018  (checks the rates)
    terms = rates.transitions.terms
    values = rates.values(rates.rates)
    kernels = {}
    for place in dict.fromkeys(term.place for term in terms):
        own = [i for i, term in enumerate(terms) if term.place == place]
        kernels[place.removeprefix("stages.")] = rates.transitions.matrix(
            [terms[i] for i in own], [values[i] for i in own], rates.evaluate
        )
    return kernels


# `_entries` refuses continuous time, with the remedy.
_WITHOUT_PARAMETERS = {Kind.MATRIX: _entries, Kind.KERNEL: _flows, Kind.CONTINUOUS: _entries}
