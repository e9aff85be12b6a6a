"""A table of rounded numbers, and the forms in which it is printed."""

import html
import io
import itertools
import math
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from coverlab.results import markup, rounding
from coverlab.results.files import atomic_write, require_suffix
from coverlab.results.text import printable
from coverlab_workers.display import notebook

SUFFIXES = (".tex", ".md", ".xlsx")
_ROWS_PER_PAGE = 40
_EXACT = ("level", "latitude", "longitude", "threshold", "truth")
_HEADS = {"empirical_se": "empirical SE", "model_se": "model SE", "relative_se_error": "error of model SE (%)"}
_HEADS |= {name: name.upper() for name in ("mse", "mae", "rmse", "mase")}


def heading(name: str) -> str:
    return _HEADS.get(name, name.replace("_", " "))


@dataclass(frozen=True)
class Column:
    """`errors` decide how the values are rounded, and are printed if `show_errors`. Labels and counts have none."""

    name: str
    values: list[Any]
    errors: list[float] | None = None
    show_errors: bool = False
    group: str = ""

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str, group: str = "") -> "Column":
        values = frame[name].astype(object).where(frame[name].notna(), None).tolist()
        if frame[name].dtype.kind != "f" or name in _EXACT:
            return cls(name, values, group=group)
        if show_errors := f"{name}_mcse" in frame:
            errors = frame[f"{name}_mcse"]
        else:
            errors = (frame["upper"] - frame["lower"]) / 100 if name in ("point", "lower", "upper") else None
        found = [math.nan] * len(values) if errors is None else errors.astype(float).tolist()
        return cls(name, values, found, show_errors, group)

    @property
    def head(self) -> str:
        return heading(self.name)

    @cached_property
    def is_text(self) -> bool:
        return any(isinstance(value, str) for value in self.values)

    def texts(self) -> list[str]:
        if self.errors is None:
            return ["" if x is None else f"{x:g}" if isinstance(x, float) else printable(str(x)) for x in self.values]
        show = rounding.with_error if self.show_errors else rounding.rounded
        return ["" if x is None else show(x, error) for x, error in zip(self.values, self.errors, strict=True)]


def columns(frame: pd.DataFrame) -> list[Column]:
    """The columns that hold anything, each with its standard error."""
    names = [name for name in frame if not name.endswith("_mcse") and (frame.empty or frame[name].notna().any())]
    return [Column.of(frame, name) for name in names]


class Table:
    """A table for a paper, from `Run.table`. Each number is rounded to what its standard error supports."""

    def __init__(self, stub: list[Column], body: list[Column], note: str = "") -> None:
        self._stub, self._columns, self._note = len(stub), [*stub, *body], note

    def __repr__(self) -> str:
        return self.to_markdown()

    def _repr_html_(self) -> str:
        groups = "".join(f'<th colspan="{size}">{html.escape(name)}</th>' for name, size in self._groups())
        rows = [_html("th", [column.head for column in self._columns]), *(_html("td", row) for row in self._rows())]
        head = f"<tr>{groups}</tr>{rows[0]}" if groups else rows[0]
        return notebook(
            f"<table><thead>{head}</thead><tbody>{''.join(rows[1:])}</tbody></table><p>{html.escape(self._note)}</p>"
        )

    def to_markdown(self) -> str:
        """A pipe table, with its note."""
        lines = []
        for column in self._columns:
            head = f"{column.group}: {column.head}" if column.group else column.head
            cells = [markup.markdown(text) for text in (head, *column.texts())]
            width = max(3, *map(len, cells))
            align, rule = (str.ljust, "-" * width) if column.is_text else (str.rjust, "-" * (width - 1) + ":")
            lines.append([align(cell, width) for cell in (cells[0], rule, *cells[1:])])
        text = "".join(f"| {' | '.join(line)} |\n" for line in zip(*lines, strict=True))
        return f"{text}\n{markup.markdown(self._note)}\n" if self._note else text

    def to_latex(self) -> str:
        """A `tabular` for the package booktabs, with its note. A long one comes in pieces that fit a page."""
        spans, rules, first = [], [], 1
        for name, size in self._groups():
            spans.append(rf"\multicolumn{{{size}}}{{c}}{{{markup.latex(name)}}}")
            rules += [rf"\cmidrule(lr){{{first}-{first + size - 1}}}"] if name else []
            first += size
        layout = "".join("l" if column.is_text else "r" for column in self._columns)
        head = [rf"\noindent\begin{{tabular}}{{{layout}}}", r"\toprule"]
        head += [" & ".join(spans) + r" \\", " ".join(rules)] if spans else []
        head += [" & ".join(markup.latex(column.head) for column in self._columns) + r" \\", r"\midrule"]
        rows, lines = self._rows(), []
        for start in range(0, len(rows) or 1, _ROWS_PER_PAGE):
            lines += [*head, *self._latex_rows(rows[start : start + _ROWS_PER_PAGE])]
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        return "\n".join(lines) + f"\n\\smallskip\\noindent{{\\footnotesize {markup.latex(self._note)}}}\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as .tex, .md or .xlsx. In Excel the values stay numbers, with their errors beside them."""
        form = require_suffix(path, SUFFIXES)
        text = self.to_latex if form == ".tex" else self.to_markdown
        content = self._excel() if form == ".xlsx" else text().encode()
        with atomic_write(Path(path)) as partial:
            partial.write_bytes(content)

    def _rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.texts() for column in self._columns), strict=True))

    def _groups(self) -> list[tuple[str, int]]:
        groups = [(name, len(list(run))) for name, run in itertools.groupby(each.group for each in self._columns)]
        return groups if any(name for name, _ in groups) else []

    def _latex_rows(self, rows: list[tuple[str, ...]]) -> list[str]:
        """A label is printed where it changes."""
        lines = []
        for before, row in itertools.pairwise([(), *rows]):
            same = next((i for i in range(self._stub) if not before or before[i] != row[i]), 0)
            cells = [
                "" if i < same else markup.latex(text) if column.is_text or i < self._stub else text.replace("-", "$-$")
                for i, (text, column) in enumerate(zip(row, self._columns, strict=True))
            ]
            if before and not same and self._stub > 1:
                lines.append(r"\addlinespace")
            lines.append(" & ".join(cells) + r" \\")
        return lines

    def _excel(self) -> bytes:
        import openpyxl
        from openpyxl.styles import Font

        book, content, at = openpyxl.Workbook(), io.BytesIO(), 0
        sheet, top = book.active, 1 + bool(self._groups())

        def put(row: int, value: Any, decimals: int | None = None) -> Any:
            cell = sheet.cell(row, at, printable(value) if isinstance(value, str) else value)
            if isinstance(value, str):
                cell.data_type = "s"  # or a leading = would make it a formula
            elif value is not None and decimals is not None:
                cell.value, cell.number_format = round(value, decimals), f"0.{'0' * min(decimals, 20)}".rstrip(".")
            return cell

        for column in self._columns:
            errors: list[Any] = column.errors or [math.nan] * len(column.values)
            parts = {column.head: column.values}
            if column.show_errors:
                parts["MCSE"] = [None if math.isnan(error) else error for error in errors]
            for head, values in parts.items():
                at += 1
                for row, text in enumerate([column.group or None, head][-top:], start=1):
                    put(row, text).font = Font(bold=True)
                for row, (value, number, error) in enumerate(zip(values, column.values, errors, strict=True), top + 1):
                    put(row, value, None if number is None or column.errors is None else rounding.places(number, error))
                longest = max(map(len, [head, column.group, *column.texts()]))
                sheet.column_dimensions[sheet.cell(1, at).column_letter].width = min(longest, 60) + 2
        at, sheet.freeze_panes = 1, f"A{top + 1}"
        put(top + len(self._columns[0].values) + 2, self._note or None)
        book.save(content)
        return content.getvalue()


def _html(tag: str, cells: Any) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
