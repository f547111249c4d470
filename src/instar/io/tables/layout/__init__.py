"""What each row of a table is: a title, a heading, a unit, a record, a summary or a remark.

`headings.py` finds and joins the headings. `body.py` sorts the rows below by their labels, and
`sums.py` by their figures. `accounted.py` does the same for readers that find their own headings.
"""
