"""How close is close enough: for numbers, and for samples."""

import numpy as np
from scipy import stats

# A right engine fails one comparison in 1.7 million. The suite makes some thousands, so it passes
# with any stream of random numbers but about one in 200.
STANDARD_ERRORS = 5
# The reference must know its answer at least this well, or the comparison would show nothing.
ROUGHEST_REFERENCE = 0.003


def reach(result, key):
    """The part of a result that a dotted key names."""
    for part in key.split("."):
        if result is None:
            break
        assert part in result, f"the result has no {key}"
        result = result[part]
    return result


def close(label, value, estimate, rtol, scale=0.0):
    """Within `rtol` plus the reference's own error, relative to `scale` or the largest value."""
    scale = max(scale, np.max(np.abs(estimate.value)))
    rough = np.max(estimate.error) > ROUGHEST_REFERENCE * scale
    assert not rough, f"{label}: the reference is too rough, {estimate}"
    assert value is not None, f"{label} is withheld, and should be {estimate.value}"
    gap = np.abs(np.asarray(value, float) - estimate.value)
    allowed = rtol * scale + 2 * np.max(estimate.error)
    assert np.all(gap <= allowed), f"{label} is {value}, and should be {estimate.value}"


def mean_and_error(sample):
    return sample.mean(), sample.std(ddof=1) / np.sqrt(len(sample))


def variance_and_error(sample):
    variance, error = mean_and_error((sample - sample.mean()) ** 2)
    # The second term is what is left where all squares are equal, as for the toss of a coin.
    return variance, error + 2 * STANDARD_ERRORS * variance / len(sample)


def share_and_error(share, count):
    # The second term widens the normal approximation where few are expected.
    return share, np.sqrt(share * (1 - share) / count) + 1 / count


def within_chance(label, found, expected, bias=0.0):
    """Each is a value with its standard error. `bias` is relative, for a method with a step."""
    error = np.hypot(found[1], expected[1])
    allowed = STANDARD_ERRORS * error + (bias + 1e-6) * abs(expected[0]) + 1e-9
    message = f"{label} is {found[0]:.5g}, and should be {expected[0]:.5g} +- {error:.2g}"
    assert abs(found[0] - expected[0]) <= allowed, message


def same_moments(label, sample, reference, bias=0.0):
    within_chance(f"the mean of {label}", mean_and_error(sample), mean_and_error(reference), bias)
    variances = variance_and_error(sample), variance_and_error(reference)
    within_chance(f"the variance of {label}", *variances, 2 * bias)


def same_shape(label, sample, reference):
    """Kolmogorov and Smirnov's test, at the same level as the others."""
    test = stats.ks_2samp(sample.round(9), reference.round(9), method="asymp")
    level = 2 * stats.norm.sf(STANDARD_ERRORS)
    assert test.pvalue > level, f"{label} has another distribution, by {test.statistic:.3f}"
