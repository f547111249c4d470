"""Results as text, HTML, tables and figures."""
