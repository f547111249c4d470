"""Actions as questions about the long run take them.

`period.py` finds when they repeat. `rare.py` keeps what is proportional to abundance, and
`effect.py` turns that into shares kept and births per head. In discrete time `folding.py` makes
those a part of the step, which leaves a model without actions.
"""
