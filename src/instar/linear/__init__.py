"""Non-negative matrices: their graphs, resolvents and dominant eigenvalues."""
