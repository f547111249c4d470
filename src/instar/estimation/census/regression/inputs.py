"""The random effects of all rates, as correlated normal inputs of the model.

Each rate is fitted alone, so the correlations between rates come from their levels' estimated
effects. Those are noisy, and their own correlation would be too near 0. If k is the reliability of
a standardised effect v, then v / sqrt(k) has the variance 1, and between two rates the covariance

    sqrt(k1) R sqrt(k2)

R maximises that normal likelihood times det(R), the LKJ(2) prior, which keeps it inside its bounds
when there are few levels (Chung, Gelman, Rabe-Hesketh, Liu and Dorie 2015).

A bootstrap of individuals keeps the same years, and so misses how few they were. `widen` adds that:
it draws the variances, then new effects for the levels, and moves the coefficients by the error
that those effects would have caused.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, optimize

from instar.arrays import Floats
from instar.errors import InputError, Notice
from instar.estimation.census.records import Records
from instar.estimation.census.regression.glm import Regression
from instar.estimation.census.regression.groups import NO_SPREAD, Group
from instar.estimation.census.regression.mixed import MixedRegression
from instar.numerics.tolerances import TINY

LEAST_RELIABILITY = 1e-6
"""Below this a level says nothing, as when it has no rows or the variance is estimated at 0."""
PRIOR_SPREAD = 3.0
"""The half-normal prior of the length of theta has this times the estimate as its scale, or 1 if
that is more. It matters only with under about five levels."""
GRID_POINTS = 60


class Effects:
    """What one fit found about one of its groups."""

    def __init__(self, fit: MixedRegression, group: Group, columns: Sequence[str]) -> None:
        """`columns` are the group's, by names that all rates share."""
        self.fit = fit
        # In one order, so that the levels of year:plot are those of plot:year.
        self.levels = [tuple(np.take(level, np.argsort(columns))) for level in group.levels]
        self.group = group
        blocks, best = fit.laplace.blocks, fit.laplace.best
        self._position = blocks.index(group)
        self._theta = best.thetas[self._position]
        self.root = group.root(self._theta)
        widths = [len(block.factor(block.starts[0])) for block in blocks]
        start = fit.laplace.fixed + sum(widths[: self._position])
        self._columns = slice(start, start + widths[self._position])
        by_level = (len(group.levels), -1)
        self.standard = best.standard[self._columns].reshape(by_level)
        variances = np.diag(np.linalg.inv(best.curvature))[self._columns]
        self.reliability = np.maximum(1 - variances, 0).reshape(by_level)

    def drawn_roots(self, stream: np.random.Generator, count: int) -> Floats:
        """Multiples of `root`, drawn from their restricted likelihood times the prior."""
        laplace = self.fit.laplace
        length = float(np.linalg.norm(self._theta))
        direction = self._theta if length > NO_SPREAD else self.group.starts[0]
        direction = direction / np.linalg.norm(direction)
        scale = max(PRIOR_SPREAD * length, 1)
        edges = np.append(0, np.geomspace(scale / 500, 3 * scale, GRID_POINTS))
        log_densities = []
        for middle in (edges[:-1] + edges[1:]) / 2:
            thetas = list(laplace.best.thetas)
            thetas[self._position] = middle * direction
            point = laplace.mode(thetas, laplace.best.shapes)
            log_prior = -((middle / scale) ** 2) / 2
            log_densities.append(laplace.marginal(point, restricted=True) + log_prior)
        chances = np.exp(np.array(log_densities) - max(log_densities)) * np.diff(edges)
        below = np.append(0, chances.cumsum()) / chances.sum()
        lengths = np.interp(stream.random(count), below, edges)
        return lengths[:, None, None] * self.group.root(direction)

    def errors_from(self, effects: Floats) -> dict[str, Floats]:
        """By term, how far the estimates would move if the levels had these further effects."""
        laplace, best = self.fit.laplace, self.fit.laplace.best
        rows = laplace.likelihood(best.factor @ best.standard, best.shapes, laplace.data)
        pulls = best.factor.T @ laplace.information(rows.curvature)[:, self._columns]
        responses = laplace.basis @ best.factor @ np.linalg.solve(best.curvature, pulls)
        return Regression.named(self.fit, effects.reshape(len(effects), -1) @ responses.T)


class GroupInputs:
    """The inputs of one group, such as the years, over all the rates that vary with it."""

    def __init__(self, members: list[Effects], is_lasting: bool) -> None:
        self._members = members
        self._is_lasting = is_lasting
        self._names = [name for member in members for name in member.group.inputs]
        self._count = min(member.group.count for member in members)
        ends = np.cumsum([len(member.root) for member in members]).tolist()
        self._spans = list(itertools.starmap(slice, itertools.pairwise([0, *ends])))
        self._correlations = self._independent_within_fits(self._likeliest_correlations())
        owners = [member for member in members for _ in member.group.inputs]
        self._pairs = [
            (i, j)
            for i, j in itertools.combinations(range(len(owners)), 2)
            if len({member.fit for member in members}) > 1 or owners[i] is owners[j]
        ]

    def _likeliest_correlations(self) -> Floats:
        size = len(self._names)
        if len(self._members) == 1:
            return np.eye(size)
        levels = sorted({level for member in self._members for level in member.levels})
        scores = np.zeros((len(levels), size))
        loadings = np.zeros((len(levels), size))
        for member, span in zip(self._members, self._spans, strict=True):
            rows = [levels.index(level) for level in member.levels]
            is_informative = member.reliability > LEAST_RELIABILITY
            loadings[rows, span] = is_informative * np.sqrt(member.reliability)
            scores[rows, span] = is_informative * member.standard / (loadings[rows, span] + TINY)
        below = np.tril_indices(size, -1)

        def correlations(entries: Floats) -> Floats:
            root = np.eye(size)
            root[below] = entries
            root /= np.linalg.norm(root, axis=1, keepdims=True)
            return root @ root.T

        def cost(entries: Floats) -> float:
            matrix = correlations(entries)
            shared = loadings[:, :, None] * (matrix - np.eye(size)) * loadings[:, None, :]
            covariances = shared + np.eye(size)
            distances = scores * np.linalg.solve(covariances, scores[:, :, None])[:, :, 0]
            deviance = np.linalg.slogdet(covariances).logabsdet.sum() + distances.sum()
            return deviance / 2 - np.linalg.slogdet(matrix).logabsdet

        return correlations(optimize.minimize(cost, np.zeros(len(below[0]))).x)

    def _independent_within_fits(self, covariance: Floats) -> Floats:
        """Rescaled so that each member keeps the covariance that its own fit found."""
        roots = [np.linalg.cholesky(covariance[span, span]) for span in self._spans]
        undo = np.linalg.inv(linalg.block_diag(*roots))
        return undo @ covariance @ undo.T

    def _pair_name(self, i: int, j: int) -> str:
        first = self._names[i].removesuffix(f"_by_{self._members[0].group.name}")
        return f"{first}_with_{self._names[j]}"

    def _named(self, covariance: Floats) -> dict[str, Floats]:
        """Standard deviations and correlations, from a covariance or a stack of them."""
        sds = np.sqrt(np.einsum("...ii->i...", covariance))
        named = {f"{name}_sd": sd for name, sd in zip(self._names, sds, strict=True)}
        for i, j in self._pairs:
            correlation = covariance[..., i, j] / (sds[i] * sds[j] + TINY)
            named[self._pair_name(i, j)] = np.clip(correlation, -1, 1)
        return named

    def parameters(self) -> dict[str, float]:
        root = linalg.block_diag(*(member.root for member in self._members))
        named = self._named(root @ self._correlations @ root.T)
        return {name: float(value) for name, value in named.items()}

    def inputs(self) -> dict[str, Any]:
        inputs: dict[str, Any] = {}
        for k, name in enumerate(self._names):
            inputs[name] = {"distribution": f"normal(0, {name}_sd)"}
            if self._is_lasting:
                inputs[name]["autocorrelation"] = 1
            if pairs := {self._names[i]: self._pair_name(i, j) for i, j in self._pairs if j == k}:
                inputs[name]["correlation"] = pairs
        return inputs

    def notice(self) -> Notice:
        name = self._members[0].group.name
        when = "at each step"
        if self._is_lasting:
            when = f"once for each run, which so stands for one {name} picked at random"
        message = f"The effects of {name}, estimated from {self._count} levels, are drawn {when}."
        return Notice("levels", message)

    def widen(self, draws: dict[str, Floats], stream: np.random.Generator) -> None:
        count = len(next(iter(draws.values())))
        size = len(self._names)
        roots = np.zeros((count, size, size))
        for member, span in zip(self._members, self._spans, strict=True):
            roots[:, span, span] = member.drawn_roots(stream, count)
        # The correlations vary as those of a sample of as many levels would.
        samples = stream.multivariate_normal(
            np.zeros(size), self._correlations, (count, max(self._count - 1, size))
        )
        correlations = [self._independent_within_fits(sample.T @ sample) for sample in samples]
        roots = roots @ np.linalg.cholesky(correlations)
        draws |= self._named(roots @ roots.transpose(0, 2, 1))
        levels = sorted({level for member in self._members for level in member.levels})
        effects = stream.standard_normal((count, len(levels), size)) @ roots.transpose(0, 2, 1)
        for member, span in zip(self._members, self._spans, strict=True):
            rows = [levels.index(level) for level in member.levels]
            for name, errors in member.errors_from(effects[:, rows, span]).items():
                draws[name] = draws[name] + errors


def group_inputs(fits: Sequence[Regression], records: Records) -> list[GroupInputs]:
    """A group is drawn at each step if one of its columns is the time, and otherwise lasts."""
    members: dict[tuple[str, ...], list[Effects]] = {}
    for fit in fits:
        if isinstance(fit, MixedRegression):
            for group in fit.groups:
                names = ["year" if records.is_year(name) else name for name in group.columns]
                members.setdefault(tuple(sorted(names)), []).append(Effects(fit, group, names))
    for name in dict.fromkeys(name for columns in members for name in columns):
        if name == records.columns.get("id"):
            raise InputError(
                "formulas",
                f"an effect of {name} is each individual's own, and an input is shared by all",
                "Leave it out. The bootstrap allows for repeated measures of individuals.",
            )
        headings = {name, records.columns.get(name, name)}
        if any(fit.has_category(heading) for fit in fits for heading in headings):
            message = (
                f"Rates with C({name}) vary independently of those with a random effect of "
                f"{name}. Use one form throughout to keep their correlation."
            )
            records.notices.append(Notice("levels", message))
    groups = []
    for columns, own in members.items():
        is_lasting = not any(map(records.is_year, columns))
        if is_lasting:
            _warn_if_within_years(own[0].group, records)
        groups.append(GroupInputs(own, is_lasting))
    return groups


def _warn_if_within_years(group: Group, records: Records) -> None:
    """A copy of the year's column, as R's users make for a factor, would be taken to last."""
    if "year" not in records.frame:
        return
    years = records.frame["year"][group.is_known]
    years_by_level = years.groupby(group.level_of_row[group.is_known]).nunique()
    if years.nunique() > 1 and years_by_level.max() == 1:
        message = (
            f"Each level of {group.name} is seen in one year only, yet its effect is taken to "
            "last for ever. If it changes yearly, write (1|year) or (1|year:plot)."
        )
        records.notices.append(Notice("doubtful_fit", message))
