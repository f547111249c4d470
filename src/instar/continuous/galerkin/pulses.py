"""The course of stages without traits or lags, between actions and through them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from instar.arrays import Floats
from instar.continuous.galerkin.rates import Equations, Rates
from instar.lifecycle.actions import Effect, Word
from instar.numerics.continuation.dynamics import ABSENT

_RTOL, _ROUGH_RTOL = 1e-12, 1e-10
_NEAR_ZERO = 1e-6
"""Errors are relative, since growth when rare is read from tiny numbers. For what passes through
0, that holds only down to this share of its first change, over the whole interval."""
_MOST_STEPS = 5_000
_ALL_TAKEN = 1e-12
"""A quota that leaves only this share has taken all there are."""


class PulsedCourse:
    """All rows take the same steps, so that differences between them are free of the error."""

    def __init__(self, equations: Equations, effects: Sequence[Effect], is_rough: bool) -> None:
        self._rtol = _ROUGH_RTOL if is_rough else _RTOL
        self._equations = equations
        self._effects = effects

    def advanced(self, states: Floats, length: float) -> Floats:
        if length <= 0:
            return states
        is_valid = np.isfinite(self._change(states)).all(axis=1)
        found = np.full_like(states, np.nan)
        if is_valid.any():
            found[is_valid] = self._integrated(states[is_valid], length)
        return found

    def _change(self, states: Floats) -> Floats:
        return Rates(self._equations, states).change()

    def _integrated(self, states: Floats, length: float) -> Floats:
        def change(flat: Floats, _: float) -> Floats:
            return self._change(flat.reshape(states.shape)).ravel()

        gains = np.abs(self._change(states)) * length
        least = self._rtol * np.maximum(_NEAR_ZERO * gains, ABSENT).ravel()
        # Rows do not affect each other, so the Jacobian is banded.
        band = states.shape[1] - 1
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                _, end = odeint(
                    change,
                    states.ravel(),
                    [0, length],
                    rtol=self._rtol,
                    atol=least,
                    ml=band,
                    mu=band,
                    mxstep=_MOST_STEPS,
                )
            except ODEintWarning:
                return np.full_like(states, np.nan)
        return np.asarray(end.reshape(states.shape))

    def acted(self, states: Floats, actions: Sequence[int], checked: bool = False) -> Floats:
        before = Rates(self._equations, states)
        spans = self._equations.spans
        after = states.copy()
        for effect in self._effects:
            if effect.action not in actions:
                continue
            value = before.of(effect.value)
            columns = [spans[name].start for name in effect.stages]
            if checked and (not columns or states[:, columns].sum() > np.sqrt(ABSENT)):
                effect.check(value)
            if effect.release:
                after[:, spans[effect.release.target]] += np.maximum(value, 0)
            elif effect.variable:
                own = spans[effect.variable]
                after[:, own] = np.where(before.of(effect.when), value, after[:, own])
            else:
                after[:, columns] *= _kept(effect.word, value, after[:, columns])
        return after


def _kept(word: Word, value: Floats, members: Floats) -> Floats:
    if word is Word.REMOVE:
        return np.clip(1 - value, 0, 1)
    total = members.sum(axis=1, keepdims=True)
    share = np.clip(np.where(total > 0, value / total, 0), 0, 1)
    if word is Word.LIMIT:
        return share
    return np.where(1 - share > _ALL_TAKEN, 1 - share, 0)
