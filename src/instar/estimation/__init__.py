"""From observations to models."""
