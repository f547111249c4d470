"""Whether a series oscillates, with what period, and whether the oscillation lasts.

`trends` takes out a smooth trend and keeps the part of what is left that a plot would show.
`repeats` finds the period of such a wave from its autocorrelation. `oscillation` tries the trends
in turn and judges the result, and `description` makes the record of a series. Start with the last.
"""
