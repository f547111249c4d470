"""Merged cells, and formulas without a value, in each kind of workbook."""

import io
import struct
import zipfile

import numpy as np
import pytest
import xlsxwriter
from helpers import close, codes

import instar
from instar import InputError
from instar.io.tables.data_table import DataTable

ERROR = "a formula that fails"
PENDING = "a formula without a value"
COVERED = "merged with the cell above"


def places(rows, wanted=None):
    found = [(i, j, cell) for i, row in enumerate(rows) for j, cell in enumerate(row)]
    return [item for item in found if wanted in (None, item[2])]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def xlsx(rows):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        for i, j, cell in places(rows):
            if cell == COVERED:
                sheet.merge_range(i - 1, j, i, j, rows[i - 1][j])
            elif cell == ERROR:
                sheet.write_formula(i, j, "=1/0", None, "#DIV/0!")
            else:
                sheet.write(i, j, "=8*0.5" if cell == PENDING else cell)
    return buffer.getvalue()


def ods(rows):
    def written(i, j, cell):
        span = ' table:number-rows-spanned="2"' * ((i + 1, j, COVERED) in places(rows))
        if cell == COVERED:
            return "<table:covered-table-cell/>"
        if cell == PENDING:
            return '<table:table-cell table:formula="of:=8*0.5"/>'
        keys = f'office:value-type="float" office:value="{cell}"'
        if cell == ERROR:
            keys = 'table:formula="of:=1/0" office:value-type="float" office:value="0"'
            cell = "#DIV/0!"
        elif isinstance(cell, str):
            keys = 'office:value-type="string"'
        return f"<table:table-cell {keys}{span}><text:p>{cell}</text:p></table:table-cell>"

    lines = ("".join(written(i, *item) for item in enumerate(row)) for i, row in enumerate(rows))
    table = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text"))
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="S">{table}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<m/>", "content.xml": content})


def xls(rows):
    def record(kind, layout="", *values):
        body = struct.pack(f"<{layout}", *values)
        return struct.pack("<HH", kind, len(body)) + body

    sheet = record(0x809, "HH12x", 0x600, 0x10)
    for i, j, cell in places(rows):
        if cell == COVERED:
            sheet += record(0xE5, "5H", 1, i - 1, i, j, j)
        elif cell in (ERROR, PENDING):
            outcome = 2 if cell == ERROR else 3
            sheet += record(6, "HH2xBxB3xH6xHBH", i, j, outcome, 7, 0xFFFF, 3, 0x1E, 4)
        elif isinstance(cell, str):
            sheet += record(0x204, f"HH2xHx{len(cell)}s", i, j, len(cell), cell.encode())
        else:
            sheet += record(0x203, "HH2xd", i, j, cell)
    head = record(0x809, "HH12x", 0x600, 5) + record(0x85, "I2xBxc", 37, 1, b"S") + record(10)
    stream = (head + sheet + record(10)).ljust(4096, b"\0")
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H10x8i", 0x3E, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, -2, 0, -2, 0
    )
    links = struct.pack("<10i", -3, -2, *range(3, 10), -2).ljust(512, b"\xff")
    directory = b"".join(
        struct.pack("<64sHBx3i36xiQ", name.encode("utf-16-le"), 2 * len(name) + 2, *rest)
        for name, *rest in [
            ("Root Entry", 5, -1, -1, 1, -2, 0),
            ("Workbook", 2, -1, -1, -1, 2, 4096),
        ]
    )
    return (header + bytes(4)).ljust(512, b"\xff") + links + directory.ljust(512, b"\0") + stream


def xlsb(rows):
    def record(kind, body=b""):
        return (
            bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7])
            + bytes([len(body)])
            + body
        )

    def text(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, 3, 0, 3)) + record(145)
    for i, j, cell in places(rows):
        sheet += record(0, struct.pack("<I13x", i))
        if cell == ERROR:
            sheet += record(3, struct.pack("<I4xB", j, 7))
        elif cell == PENDING:
            sheet += record(9, struct.pack("<I4xd10x", j, 0))
        elif isinstance(cell, str) and cell != COVERED:
            sheet += record(6, struct.pack("<I4x", j) + text(cell))
        elif cell != COVERED:
            sheet += record(5, struct.pack("<I4xd", j, cell))
    sheet += record(146)
    for i, j, _ in places(rows, COVERED):
        sheet += record(176, struct.pack("<4I", i - 1, i, j, j))
    book = record(156, bytes(8) + text("rId1") + text("S")) + record(144)
    book += record(157, struct.pack("<24xH", 1)) + record(132)  # to be calculated on loading
    link = '<Relationship Id="rId1" Target="worksheets/sheet1.bin"/>'
    root = (
        '<Relationship Id="rId1" Target="xl/workbook.bin" Type="http://schemas.openxmlformats.org'
        '/officeDocument/2006/relationships/officeDocument"/>'
    )
    return zipped(
        {
            "_rels/.rels": f"<Relationships>{root}</Relationships>",
            "xl/workbook.bin": book,
            "xl/_rels/workbook.bin.rels": f"<Relationships>{link}</Relationships>",
            "xl/worksheets/sheet1.bin": sheet,
        }
    )


@pytest.mark.parametrize("kind", [xlsx, ods, xls, xlsb])
def test_a_failed_formula_is_not_zero(kind, write):
    name = f"a.{kind.__name__}"
    result = instar.analyze(write(kind([[0, 4], [0.3, 0.2]]), name))
    assert result.matrix == close(np.array([[0, 4], [0.3, 0.2]]))
    with pytest.raises(InputError, match="line 1, column 2: '#DIV/0!'"):
        instar.load(write(kind([[0, ERROR], [0.3, 0.2]]), name))
    with pytest.raises(InputError, match="line 3, column 1: '#DIV/0!'"):
        DataTable.of(write(kind([["a", "n"], ["x", 1], [ERROR, 2]]), name)).position("a")


@pytest.mark.parametrize("kind", [xlsx, ods, xls, xlsb])
def test_an_uncalculated_formula_is_not_zero(kind, write):
    with pytest.raises(InputError, match="line 2, column 2: .*never calculated"):
        instar.load(write(kind([[0, 4], [0.3, PENDING]]), f"a.{kind.__name__}"))


@pytest.mark.parametrize("kind", [xlsx, ods, xls, xlsb])
def test_merged_cells_apply_to_each_row(kind, write):
    rows = [["stage", "n"], ["young", 1], [COVERED, 2], ["old", 3]]
    table = DataTable.of(write(kind(rows), f"a.{kind.__name__}"))
    assert [row.at(0) for row in table.rows] == ["young", "young", "old"]
    assert "lines 2-3" in table.notices[0].message


def test_merged_titles_banners_and_hidden_sheets(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.merge_range("A1:D1", "Our herb")
        sheet.merge_range("C2:D2", "To")
        sheet.write_row("C3", ["young", "old"])
        sheet.merge_range("A4:A5", "From")
        sheet.write_row("B4", ["young", 0, 0.3])
        sheet.write_row("B5", ["old", 4, 0.2])
        book.add_worksheet("draft").hide()
    result = instar.analyze(tmp_path / "a.xlsx")
    assert result.classes == ["young", "old"]
    assert result.matrix == close(np.array([[0, 4], [0.3, 0.2]]))
    assert {"unused_sheets", "unused_rows", "layout"} <= set(codes(result))
