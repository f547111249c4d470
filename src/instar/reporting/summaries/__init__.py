"""What to say about each result: the verdict first, then labelled numbers with their units.

A summary is a function that yields blocks, whatever they are later set as. Start with `describe` in
`general.py`, which picks the summary for a result.
"""
