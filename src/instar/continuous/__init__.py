"""Methods for models in continuous time."""
