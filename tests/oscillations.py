"""Seeded series whose cycles are known by construction.

`python -m oscillations`, in `tests`, prints the error rates that the manual quotes. The thresholds
were chosen on the seeds below 1000, so it uses others.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from instar.numerics.cycles.description import find_cycle, shared_cycle
from instar.numerics.trajectory import SecondHalf


class Sample(NamedTuple):
    """A whole run, a time unit apart. Without `kinds` it has no cycle."""

    values: np.ndarray
    period: float | None = None
    kinds: tuple = ()
    is_discrete: bool = False
    is_random: bool = False


def cycle_of(sample):
    values = sample.values
    times = np.arange(float(len(values)))
    run = SecondHalf.of(times, {"n": values}, len(values) // 2, sample.is_discrete)
    return shared_cycle([run], "n") if sample.is_random else find_cycle(run, "n")


def between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def trend(rng, size):
    x = np.linspace(0, 1, size)
    rate = between(rng, 1, 30)
    shapes = [
        np.exp(rate * x),
        np.exp(-rate * x),
        1.01 - np.exp(-rate * x),
        1 + 5 * np.exp(-rate * x),
        (0.01 + x) ** rng.uniform(-2, 3),
        0.1 + 1 / (1 + np.exp(-rate * (x - rng.uniform(0.3, 0.9)))),
    ]
    return shapes[rng.integers(len(shapes))] * 10 ** rng.uniform(-9, 9)


def shape(rng, period, size):
    """Between 0 and 1: a sine, a double peak, spikes or a sawtooth."""
    turns = np.arange(size) / period + rng.random()
    angle = 2 * np.pi * turns
    shapes = [
        np.cos(angle),
        np.cos(angle) - rng.uniform(0.4, 1.2) * np.cos(2 * angle + rng.random()),
        np.exp(between(rng, 3, 30) * np.cos(angle)),
        turns % 1,
    ]
    chosen = shapes[rng.integers(len(shapes))]
    return (chosen - chosen.min()) / np.ptp(chosen)


def projected(matrix, start, steps):
    rows = [start]
    for _ in range(steps):
        rows.append(matrix @ rows[-1])
    return np.array(rows)


def leslie(rng, births):
    matrix = np.diag(rng.uniform(0.3, 0.9, len(births) - 1), -1)
    matrix[0] = births
    return matrix


def ricker(r, steps, rng, noise=0.0):
    values = [rng.uniform(0.1, 0.9)]
    for shock in noise * rng.normal(size=steps):
        values.append(values[-1] * np.exp(r * (1 - values[-1]) + shock))
    return np.array(values)


def smooth(rng):
    size = int(between(rng, 12, 4000))
    return Sample(trend(rng, size), is_discrete=size < 500)


def rounding(rng):
    values = trend(rng, 600) if rng.random() < 0.5 else np.ones(600)
    return Sample(values * (1 + 1e-13 * rng.normal(size=600)), is_discrete=True)


def bump_or_step(rng):
    x = (np.linspace(0, 1, 2000) - rng.uniform(0.5, 1)) / between(rng, 0.003, 0.2)
    event = np.exp(-(x**2)) if rng.random() < 0.5 else (1 + np.tanh(x)) / 2
    return Sample(trend(rng, 2000) * (1 + rng.uniform(-0.9, 3) * event))


def died_away(rng):
    left = between(rng, 1e-10, 1e-4) ** np.linspace(0, 2, 1000)
    wave = np.cos(2 * np.pi * np.arange(1000) / between(rng, 2, 100))
    return Sample(np.exp(rng.uniform(-5, 5) * np.linspace(0, 1, 1000)) * (1 + left * wave))


def primitive_matrix(rng):
    matrix = leslie(rng, [0, *rng.uniform(0.2, 3, rng.integers(2, 8))])
    second, first = np.sort(np.abs(np.linalg.eigvals(matrix)))[-2:]
    steps = 2 * int(np.log(1e-4) / np.log(second / first) + 5)
    return Sample(projected(matrix, rng.random(len(matrix)), steps)[:, 0], is_discrete=True)


def hidden_by_a_trend(rng):
    """A wave that fades in a population that is far larger at some other time."""
    x = np.linspace(0, 1, 200)
    left = between(rng, 1e-3, 0.03) ** (2 * x)
    wave = np.cos(2 * np.pi * np.arange(200) / between(rng, 2, 20))
    growth = np.exp(rng.choice([-1, 1]) * rng.uniform(12, 50) * x)
    return Sample(growth * (1 + left * wave), is_discrete=True)


def underflow(rng):
    matrix = leslie(rng, [0.1, 0.1, 0.1]) * rng.uniform(0.3, 0.9)
    return Sample(projected(matrix, np.ones(3), 1200)[:, 0], is_discrete=True)


def noise(rng):
    """White, red, or smoothed twice as a stage that collects others is."""
    values = rng.normal(size=int(between(rng, 20, 4000)))
    for _ in range(rng.integers(3)):
        values = lfilter([1], [1, -rng.uniform(0.2, 0.98)], values)
    return Sample(np.exp(0.2 * values / values.std()), is_discrete=True, is_random=True)


def random_walk(rng):
    steps = rng.normal(rng.uniform(-0.03, 0.03), 0.1, int(between(rng, 20, 4000)))
    return Sample(np.exp(steps.cumsum()), is_discrete=True, is_random=True)


def steady_cycle(rng):
    """Some are a millionth of their mean."""
    period = 2000 / between(rng, 2.2, 60)
    values = 1 + between(rng, 1e-6, 1e3) * shape(rng, period, 4000)
    return Sample(values, period, ("lasting",))


def seasons_on_a_trend(rng):
    period = 2000 / between(rng, 5, 60)
    values = trend(rng, 4000) * (1 + between(rng, 0.05, 5) * shape(rng, period, 4000))
    return Sample(values, period, ("lasting",))


def damped(rng):
    period = 2000 / between(rng, 4, 40)
    left = between(rng, 0.03, 0.7) ** np.linspace(0, 2, 4000)
    growth = np.exp(rng.choice([-1, 0, 0, 1]) * np.linspace(0, 1, 4000))
    values = growth * (1 + left * np.cos(2 * np.pi * np.arange(4000) / period))
    # Swings that keep their size while the population grows may fairly be called either.
    keeps_size = abs(np.log(growth[-1] * left[-1])) < 0.2
    return Sample(values, period, ("fading", "lasting") if keeps_size else ("fading",))


def imprimitive_matrix(rng):
    ages = rng.integers(2, 9)
    matrix = leslie(rng, [0] * (ages - 1) + [between(rng, 1, 100)])
    values = projected(matrix, rng.random(ages) ** 2, int(ages * between(rng, 5, 60)))[:, 0]
    return Sample(values, ages, ("lasting",), is_discrete=True)


def orbit(rng):
    period, low, high = [(2, 2.05, 2.5), (4, 2.55, 2.65), (8, 2.665, 2.68)][rng.integers(3)]
    values = ricker(rng.uniform(low, high), int(between(rng, 200, 2000)), rng)
    return Sample(values, period, ("lasting",), is_discrete=True)


def chaos(rng):
    """A draw that falls in a periodic window is replaced, by the Lyapunov exponent."""
    while True:
        r = rng.uniform(2.8, 3.5)
        values = ricker(r, int(between(rng, 100, 2000)), rng)
        if np.mean(np.log(np.abs(1 - r * values)) + r * (1 - values)) > 0.25:
            return Sample(values, None, ("irregular",), is_discrete=True)


def noisy_cycle(rng):
    """Both its phase and its numbers are disturbed."""
    period = between(rng, 5, 60)
    size = int(2 * period * between(rng, 8, 60))
    turns = np.cumsum(1 / period + rng.normal(0, 0.05 / np.sqrt(period), size))
    values = np.exp(np.cos(2 * np.pi * turns) + rng.normal(0, rng.uniform(0.05, 0.3), size))
    return Sample(values, period, ("lasting", "irregular"), is_discrete=True, is_random=True)


WITHOUT_CYCLES = [smooth, bump_or_step, died_away, hidden_by_a_trend, primitive_matrix]
NOISE = [rounding, underflow, noise, random_walk]
WITH_CYCLES = [steady_cycle, seasons_on_a_trend, damped, imprimitive_matrix, orbit, chaos]
FAMILIES = [*WITHOUT_CYCLES, *NOISE, *WITH_CYCLES, noisy_cycle]


def mistakes(family, seeds):
    """By seed, what was wrong. A period must be within 2%, or 5% with noise."""
    found = {}
    for seed in seeds:
        sample = family(np.random.default_rng(seed))
        cycle = cycle_of(sample)
        slack = 0.05 if sample.is_random else 0.02
        if not sample.kinds:
            if cycle.kind:
                found[seed] = "false alarm"
        elif not cycle.kind or (sample.period and not cycle.period):
            found[seed] = "missed"
        elif sample.period and abs(cycle.period / sample.period - 1) > slack:
            found[seed] = "wrong period"
        elif cycle.kind not in sample.kinds:
            found[seed] = "wrong kind"
    return found


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:] or (1000, 1100)))
    for family in FAMILIES:
        wrong = list(mistakes(family, seeds).values())
        counts = {mistake: wrong.count(mistake) for mistake in wrong}
        print(f"{family.__name__:20} {len(seeds)} series  {counts or 'all right'}")
