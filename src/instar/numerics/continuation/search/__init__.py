"""Finding every equilibrium, by routes that fail in different ways. Start at `routes.py`.

`../steady_search.py` assembles the community from nothing. `starts.py` begins in the thick of it,
and `sliding.py` looks on both sides of each jump and on it. `course.py` runs the model from its own
start, `arrival.py` says where that leads, and `continua.py` knows states that are not isolated.
`order.py` ranks what is found.
"""
