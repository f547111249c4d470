"""Model files, tables and databases."""
