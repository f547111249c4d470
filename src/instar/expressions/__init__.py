"""Expression trees: parsing, printing, and the words and distributions that they may hold.

Start with `trees.py`. `syntax.py` reads text with Python's parser, and nothing is ever executed.
"""
