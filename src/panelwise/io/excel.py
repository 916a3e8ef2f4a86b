"""Excel and OpenDocument workbooks."""

import datetime
import io
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from python_calamine import CalamineWorkbook

from panelwise.cautions import data_doubt, warn
from panelwise.errors import PanelwiseError, listed, unknown
from panelwise.io.arrow import to_pandas
from panelwise.io.cells import CellReader, drop_blank_columns, roughly_typed
from panelwise.io.formulas import unvalued_formulas
from panelwise.io.header import FOOTER_ROWS, column_names, count_footer, find_header
from panelwise.io.options import ReadOptions
from panelwise.io.written_values import require_one_type

_SAMPLE_ROWS = 300
_DIGITS_KEPT = 1e15


def _as_text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _sheet_rows(name: str, data: bytes, options: ReadOptions) -> tuple[str, list[list[Any]]]:
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    names, wanted = workbook.sheet_names, options.sheet
    if wanted is not None and wanted not in names:
        if not str(wanted).isdigit() or not 1 <= int(wanted) <= len(names):
            raise PanelwiseError(f"{unknown('sheet', wanted, names)} (Sheets may also be numbered, from 1.)")
        wanted = names[int(wanted) - 1]
    if wanted is None:
        shown = [sheet.name for sheet in workbook.sheets_metadata if str(sheet.visible).endswith(".Visible")] or names
        is_table = ((sheet, workbook.get_sheet_by_name(sheet)) for sheet in shown)
        wanted = next((title for title, sheet in is_table if sheet.height > 1 and sheet.width > 1), shown[0])
        if len(names) > 1:
            options.guessed(f"Read the sheet {wanted!r} of {name}, which has {listed(map(repr, names))}", "sheet")
    return str(wanted), workbook.get_sheet_by_name(str(wanted)).to_python(skip_empty_area=False)


def _warn_of_two_types(name: str, cells: Sequence[Any]) -> None:
    """Text without padding is spelt as the number is, and so becomes the same id."""
    padded = {cell for cell in cells if isinstance(cell, str) and cell.startswith("0") and cell != "0"}
    try:
        require_one_type(name, padded | {cell for cell in cells if not isinstance(cell, str)})
    except PanelwiseError as error:
        warn(data_doubt(str(error), columns=[name]))


class Workbook:
    def __init__(self, name: str, data: bytes, options: ReadOptions) -> None:
        self._options, (title, rows) = options, _sheet_rows(name, data, options)
        self._unvalued = unvalued_formulas(data, title)
        header = find_header(
            name, [list(map(_as_text, row)) for row in rows[: _SAMPLE_ROWS + (options.skip or 0)]], options
        )
        self.columns = column_names(name, list(map(_as_text, rows[header])))
        last = [list(map(_as_text, row)) for row in rows[header:][-FOOTER_ROWS - (options.footer or 0) :]]
        body = rows[header + 1 : len(rows) - count_footer(name, last, len(self.columns), options)]
        self._rows = [row for row in body if not all(map(_is_blank, row))]
        if not self._rows:
            raise PanelwiseError(f"{name} has a header but no rows.")
        sample = (cell for row in self._rows[:_SAMPLE_ROWS] for cell in row if isinstance(cell, str))
        self._cells = CellReader(name, options, sample, None)

    def _column(self, name: str, is_id: bool) -> Any:
        """Cells that the sheet holds as numbers are taken as they are; only the text among them is interpreted."""
        at, missing = self.columns.index(name), self._options.na or ()
        if (cell := self._unvalued.cells.get(at)) is not None:
            fault = f"Column {name!r} has formulas with no stored value, first in cell {cell}"
            cure = "Open the workbook in a spreadsheet program, let it calculate, and save it."
            if self._unvalued.are_zeros:
                raise PanelwiseError(f"{fault}. {cure}")
            warn(data_doubt(f"{fault}; they are read as missing.", cure, [name]))
        cells = ["" if missing and _as_text(row[at]) in missing else row[at] for row in self._rows]
        texts = self._cells.convert(
            name, pa.array([c if isinstance(c, str) else None for c in cells], pa.string()), is_id
        )
        if is_id and any(isinstance(cell, float) and abs(cell) >= _DIGITS_KEPT for cell in cells):
            raise PanelwiseError(
                f"Column {name!r} holds ids of more than 15 digits as numbers, of which a spreadsheet keeps only 15, "
                "so different ids may have merged. Store them as text."
            )
        merged = [text if isinstance(cell, str) else cell for cell, text in zip(cells, texts.to_pylist(), strict=True)]
        present = [cell for cell in merged if cell is not None]
        if all(isinstance(cell, bool) for cell in present):
            return pa.array(merged, pa.bool_() if present else pa.float64())
        if all(isinstance(cell, int | float) for cell in present):
            if all(float(cell).is_integer() and abs(cell) < 2**63 for cell in present):
                return pa.array([None if cell is None else int(cell) for cell in merged], pa.int64())
            if not any(isinstance(cell, int) and abs(cell) >= 2**53 for cell in present):
                return pa.array([None if cell is None else float(cell) for cell in merged], pa.float64())
        if all(isinstance(cell, datetime.date) for cell in present):
            return pa.array(pd.to_datetime(merged))
        _warn_of_two_types(name, present)
        return pa.array([None if cell is None else _as_text(cell) for cell in merged], pa.string())

    def head(self, rows: int) -> pd.DataFrame:
        return roughly_typed(self._rows[:rows], self.columns)

    def read(self, names: Sequence[str] | None, ids: Collection[str]) -> pd.DataFrame:
        columns = {name: self._column(name, name in ids) for name in (self.columns if names is None else names)}
        self._cells.announce()
        return to_pandas(drop_blank_columns(columns, names))
