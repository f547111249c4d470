"""From the keys of a stage to its fates, with a reader for each kind of time."""
