"""Census."""
