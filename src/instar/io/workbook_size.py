"""Refusing small workbooks that would unpack into huge ones."""

from __future__ import annotations

import io
import re
import zipfile

from instar import limits
from instar.errors import InputError

_ADDRESS = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>')


def check_workbook(data: bytes) -> None:
    if not data.startswith(b"PK"):
        return
    remedy = "Copy the table into a new workbook, or save it as CSV."
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
            raise InputError("", f"it unpacks to over {limits.FILE_BYTES // 10**6} MB", remedy)
        for name in archive.namelist():
            if "worksheets/" in name and name.endswith(".xml"):
                height = width = 0
                for letters, digits in (
                    cell.groups() for cell in _ADDRESS.finditer(archive.read(name))
                ):
                    column = sum((code - 64) * 26**i for i, code in enumerate(letters[::-1]))
                    height, width = max(height, int(digits)), max(width, column)
                if height * width > limits.TABLE_CELLS:
                    raise InputError("", f"a sheet spans over {limits.TABLE_CELLS:,} cells", remedy)
