"""Tolerances that several packages share. One that has a single use is defined beside it."""

TINY = 1e-300
"""Added to a divisor, or used as a floor, so that an exact zero does no harm. It is far below any
real quantity, and still a normal floating-point number."""
HUGE = 1e300
"""Stands for infinity where arithmetic must stay finite."""
TIE = 1e-10
"""Growth rates that differ by less than this share are taken as equal."""
