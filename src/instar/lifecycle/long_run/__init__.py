"""The life cycle as questions about the long run take it.

Start with `rarity.py`, the limit as a population vanishes. `limit.py` takes that limit of one rate,
through the series of `expansion.py` and `series.py`. `steady.py`, `categories.py` and `held.py`
hold the environment still. `reach.py` has the parts of a life cycle, `time_scales.py` how long it
takes to settle, and `mutants.py` the stages that evolution adds.
"""
