"""Results as text, HTML and figures, made from their keys and their read-only `context` alone.

`summaries/` says what to tell about each kind of result, as the blocks of `document.py`, and
`text.py` sets those as text or HTML. `plots/` draws the figures. `report.py` runs the analyses that
apply to a model, and `page.py` puts them on one page. Results reach all this through
`presentation.py`: start there.
"""
