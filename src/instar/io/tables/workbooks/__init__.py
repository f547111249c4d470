"""Excel and OpenDocument workbooks.

`workbook.py` reads the cells with calamine. `workbook_xml.py` and `workbook_binary.py` find what
that shows as empty: merged cells, and formulas that failed or were never calculated.
"""
