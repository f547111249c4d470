"""Reading and writing models and data.

Start at `load.py`, which tells what a source is. `model_file.py` has the TOML format,
`table_models.py` makes a model from `tables/` or `life_tables/`, and `databases/` reads COMPADRE
and COMADRE. `records.py` reads the files behind inputs, and `files.py` deals in bytes and text.
"""
