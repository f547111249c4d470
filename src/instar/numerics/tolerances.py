"""Tolerances that several packages share. One that has a single use is defined beside it."""

TINY = 1e-300
"""Added to a divisor, or used as a floor, so that an exact zero does no harm. It is far below any
real quantity, and still a normal floating-point number."""
HUGE = 1e300
"""Stands for infinity where arithmetic must stay finite."""
TIE = 1e-10
"""Growth rates that differ by less than this share are taken as equal."""
NO_GROWTH = 1e-9
"""Per time unit. A disturbance that grows or dies away more slowly is taken to do neither, since a
Jacobian by central differences has rounding errors of about a tenth of this."""
NEUTRAL = 1e-7
"""A smaller root may be zero. It is wider than `NO_GROWTH`, since a state with a zero root is found
less exactly than any other, and its roots share that error."""
SLOW_CONVERGENCE = 3
"""Meshes that never agree as closely as asked may be this many times further from the truth than
they are apart."""
