"""A printed table as an Excel workbook. Its values stay numbers, with their errors beside them."""

import io
import math
from typing import Any

import openpyxl
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

from coverlab.results import rounding, spans
from coverlab.results.columns import Column
from coverlab.results.text import printable

_MAX_WIDTH = 60
_MAX_DECIMALS = 20


def workbook(columns: list[Column], note: str) -> bytes:
    book = openpyxl.Workbook()
    sheet = book.active
    parts = [(column, head, values) for column in columns for head, values in _parts(column)]
    heads = spans.rows([(*column.groups, head) for column, head, _ in parts])
    head_rows = len(heads)
    for row, row_of_heads in enumerate(heads, start=1):
        for span in row_of_heads:
            _put_head(sheet, row, span)
    for position, (column, head, values) in enumerate(parts, start=1):
        for row, (value, decimals) in enumerate(zip(values, _decimals(column), strict=True), start=head_rows + 1):
            _put(sheet.cell(row, position), value, decimals)
        longest = max(map(len, [head, *column.groups[-1:], *column.texts()]))
        sheet.column_dimensions[get_column_letter(position)].width = min(longest, _MAX_WIDTH) + 2
    sheet.freeze_panes = f"A{head_rows + 1}"
    _put(sheet.cell(head_rows + len(columns[0].values) + 2, 1), note or None)
    contents = io.BytesIO()
    book.save(contents)
    return contents.getvalue()


def _put_head(sheet: Any, row: int, span: spans.Span) -> None:
    cell = _put(sheet.cell(row, span.first), span.text or None)
    cell.font = Font(bold=True)
    if span.size > 1 and span.text:
        cell.alignment = Alignment(horizontal="center")
        sheet.merge_cells(start_row=row, end_row=row, start_column=span.first, end_column=span.last)


def _parts(column: Column) -> list[tuple[str, list[Any]]]:
    """Give the head and the values of the sheet's columns for one of the table's."""
    if not column.show_errors or column.errors is None:
        return [(column.head, column.values)]
    errors: list[Any] = [None if math.isnan(error) else error for error in column.errors]
    for row, trials in column.unanimous.items():
        errors[row] = rounding.share_bound(column.values[row], trials)[1]
    return [(column.head, column.values), ("MCSE", errors)]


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
