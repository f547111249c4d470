"""Arguments in, results out.

Built on Click. Start with `commands.py`, where each command lists its flags and passes them to the
Python function of the same name. `app.py` and `output.py` save and print what comes back.
"""
