"""From a census sheet in any layout to a row for each individual and interval.

Start at `layout.py`. `roles.py` says which column holds what, and `wide.py` restacks a wide sheet.
`codes.py`, `identities.py` and `totals.py` settle what its cells mean. `pairing.py` joins each
census to the next, and `intervals.py` chooses the step.
"""
