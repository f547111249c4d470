"""`compare`: life table response experiments.

Start with `compared_terms.py`, which makes each model a point with a coordinate for each thing that
differs. `result.py` shares out the difference in lambda, by sensitivities or by functional ANOVA.
"""
