"""The chance of each fate from each stage.

It is the observed share, (n_ij + a_ij) / sum_j (n_ij + a_ij), where a is a Dirichlet prior. If the
intervals differ and nobody changes stage, the chance of living for r steps is s^r, and s has its
maximum likelihood.
"""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats, Mask
from instar.numerics.tolerances import TINY

BISECTIONS = 50
"""They leave a chance with an error below 1e-15."""


def shares(counts: Floats) -> Floats:
    return counts / counts.sum(axis=-1, keepdims=True)


def observed_chances(
    weights: Floats, stage: Floats, fate: Floats, lived_unseen: Mask, prior: Floats
) -> Floats:
    """By resample, stage and fate. `stage` and `fate` mark each row's own; death is last."""
    counts = np.einsum("br,ri,rj->bij", weights, stage, fate, optimize=True)
    # Those known only to have lived are shared among the fates of the others who did.
    seen_alive = counts[:, :, :-1].sum(axis=2)
    unseen = (weights * lived_unseen) @ stage
    unseen_per_seen = unseen / (seen_alive + TINY) * (seen_alive > 0)
    counts[:, :, :-1] *= 1 + unseen_per_seen[:, :, None]
    return shares(counts + prior)


def exposed_chances(
    weights: Floats,
    stage: Floats,
    fate: Floats,
    lived_unseen: Mask,
    prior: Floats,
    exposure: Floats,
) -> Floats:
    """The same for rows that last `exposure` steps. The prior's individuals last one."""
    lived = fate[:, :-1].any(axis=1) | lived_unseen
    steps_lived = (weights * exposure * lived) @ stage + prior[..., :-1].sum(axis=-1)
    low = np.zeros(steps_lived.shape)
    high = np.ones(steps_lived.shape)
    # The score falls as s rises. Bisection solves for every resample and stage at once.
    for _ in range(BISECTIONS):
        survival = (low + high) / 2
        chance = (survival @ stage.T) ** exposure
        pull = (weights * fate[:, -1] * exposure * chance / (1 - chance + TINY)) @ stage
        is_too_low = steps_lived > pull + prior[..., -1] * survival / (1 - survival)
        low = np.where(is_too_low, survival, low)
        high = np.where(is_too_low, high, survival)
    return over_steps(survival[:, :, None] * np.eye(stage.shape[1]), 1)


def over_steps(living: Floats, steps: Floats | int) -> Floats:
    """From the chances of staying alive in a stage for one step, those of all the fates."""
    living = living**steps
    return np.concatenate([living, 1 - living.sum(axis=-1, keepdims=True)], axis=-1)
