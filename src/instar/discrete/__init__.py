"""Methods for models in discrete time."""
