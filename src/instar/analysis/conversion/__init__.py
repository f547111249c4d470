"""`check`, `convert` and `examples`: a model described, or written in another form.

Start with `convert.py`. `collapse.py` makes a kernel a matrix, by merging the nodes of its mesh in
the proportions of the stable distribution.
"""
