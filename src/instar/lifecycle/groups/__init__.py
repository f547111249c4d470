"""Groups, such as patches and sexes, written out as a plain model so that no solver knows of them.

Each level of a stage, variable or input gets a name of its own, such as `adult_north`, and the old
name of a stage becomes a definition: the sum over its levels. Start with `expansion.py`.
`spelling.py` gives an expression as it reads at one level, and `splitting.py` shares a flow among
the levels that it enters.
"""
