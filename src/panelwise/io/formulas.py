"""The cells of a workbook whose formulas have no stored value, as when a program wrote them and Excel never ran."""

import io
import re
import zipfile
from typing import NamedTuple
from xml.etree import ElementTree

_FORMULA = re.compile(
    rb'<c r="([A-Z]+)(\d+)"([^>]*)>\s*<f(?:[^>]*/>|[^>]*>[^<]*</f>)\s*(?:<v\s*/>|<v>([^<]*)</v>)?\s*</c>'
)


class Unvalued(NamedTuple):
    cells: dict[int, str]
    """By the column's position, its first such cell."""
    are_zeros: bool
    """Some programs store a zero, and ask Excel to calculate when it opens the file."""


def _sheet_xml(archive: zipfile.ZipFile, title: str) -> bytes:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    link = next(
        value for sheet in sheets if sheet.get("name") == title for key, value in sheet.items() if key.endswith("}id")
    )
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(one.attrib["Target"] for one in links if one.get("Id") == link)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def unvalued_formulas(data: bytes, title: str) -> Unvalued:
    if not data.startswith(b"PK") or "xl/workbook.xml" not in (archive := zipfile.ZipFile(io.BytesIO(data))).namelist():
        return Unvalued({}, False)
    xml = _sheet_xml(archive, title)
    formulas = _FORMULA.findall(xml) if b"<f" in xml else []
    are_zeros = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") and {cell[3] for cell in formulas} == {b"0"}
    cells: dict[int, str] = {}
    for letters, row, attributes, value in formulas:
        if are_zeros or not (value or b't="str"' in attributes):
            position = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1
            cells.setdefault(position, (letters + row).decode())
    return Unvalued(cells, are_zeros)
