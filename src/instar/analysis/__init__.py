"""The questions that can be asked of a model, and their results."""
