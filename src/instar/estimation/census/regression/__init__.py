"""The regressions of vital rates. Start at `glm.py`."""
