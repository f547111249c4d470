"""The compiled simulation of individuals, which is the same for every model.

Start with `loop.py`, which has the method, and keep `records.py` at hand. `rates.py` works out the
rates. `steps.py` and `diffusion.py` take the time between events, and `events.py` and `arrivals.py`
the events themselves. `past.py` keeps what lag() reads.
"""
