"""Expressions made runnable: evaluation and derivatives."""
