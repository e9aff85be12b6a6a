"""A printed table as an Excel workbook. Its values stay numbers, with their errors beside them."""

import io
import math
from typing import Any

import openpyxl
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from coverlab.results import rounding
from coverlab.results.columns import Column
from coverlab.results.text import printable

_MAX_WIDTH = 60
_MAX_DECIMALS = 20


def workbook(columns: list[Column], note: str) -> bytes:
    book = openpyxl.Workbook()
    sheet = book.active
    head_rows = 2 if any(column.group for column in columns) else 1
    parts = [(column, head, values) for column in columns for head, values in _parts(column).items()]
    for position, (column, head, values) in enumerate(parts, start=1):
        for row, text in enumerate([column.group or None, head][-head_rows:], start=1):
            _put(sheet.cell(row, position), text).font = Font(bold=True)
        for row, (value, decimals) in enumerate(zip(values, _decimals(column), strict=True), start=head_rows + 1):
            _put(sheet.cell(row, position), value, decimals)
        longest = max(map(len, [head, column.group, *column.texts()]))
        sheet.column_dimensions[get_column_letter(position)].width = min(longest, _MAX_WIDTH) + 2
    sheet.freeze_panes = f"A{head_rows + 1}"
    _put(sheet.cell(head_rows + len(columns[0].values) + 2, 1), note or None)
    contents = io.BytesIO()
    book.save(contents)
    return contents.getvalue()


def _parts(column: Column) -> dict[str, list[Any]]:
    """Give the sheet's columns for one of the table's, by their heads."""
    parts = {column.head: column.values}
    if column.show_errors and column.errors is not None:
        parts["MCSE"] = [None if math.isnan(error) else error for error in column.errors]
    return parts


def _decimals(column: Column) -> list[int | None]:
    if column.errors is None:
        return [None] * len(column.values)
    pairs = zip(column.values, column.errors, strict=True)
    return [None if value is None else rounding.places(value, error) for value, error in pairs]


def _put(cell: Any, value: Any, decimals: int | None = None) -> Any:
    if isinstance(value, str):
        cell.value = printable(value)
        cell.data_type = "s"  # or a leading = would make it a formula
    elif value is None or decimals is None:
        cell.value = value
    else:
        cell.value = round(value, decimals)
        cell.number_format = f"0.{'0' * min(decimals, _MAX_DECIMALS)}".rstrip(".")
    return cell
