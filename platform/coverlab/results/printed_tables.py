"""A table of rounded numbers, and the forms in which it is printed."""

import html
import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from coverlab.results import markup
from coverlab.results.columns import Column
from coverlab.results.files import atomic_write, require_suffix
from coverlab_workers.display import notebook

SUFFIXES = (".tex", ".md", ".xlsx")
_ROWS_PER_PAGE = 40


class _Group(NamedTuple):
    """A head that spans that many columns."""

    name: str
    size: int


class Table:
    """A table for a paper, from `Run.table`. Each number is rounded to what its standard error supports."""

    def __init__(self, stub: list[Column], body: list[Column], note: str = "") -> None:
        self._stub = len(stub)
        self._columns = [*stub, *body]
        self._note = note

    def __repr__(self) -> str:
        return self.to_markdown()

    def _repr_html_(self) -> str:
        groups = "".join(f'<th colspan="{size}">{html.escape(name)}</th>' for name, size in self._groups())
        head = f"<tr>{groups}</tr>" if groups else ""
        head += _html("th", [column.head for column in self._columns])
        body = "".join(_html("td", row) for row in self._rows())
        return notebook(f"<table><thead>{head}</thead><tbody>{body}</tbody></table><p>{html.escape(self._note)}</p>")

    def to_markdown(self) -> str:
        """Write it as a pipe table, with its note."""
        lines = []
        for column in self._columns:
            head = f"{column.group}: {column.head}" if column.group else column.head
            cells = [markup.markdown(text) for text in (head, *column.texts())]
            width = max(3, *map(len, cells))
            align = str.ljust if column.is_text else str.rjust
            rule = "-" * width if column.is_text else "-" * (width - 1) + ":"
            lines.append([align(cell, width) for cell in (cells[0], rule, *cells[1:])])
        text = "".join(f"| {' | '.join(line)} |\n" for line in zip(*lines, strict=True))
        return f"{text}\n{markup.markdown(self._note)}\n" if self._note else text

    def to_latex(self) -> str:
        """Write it as a `tabular` for the package booktabs, with its note. A long one is cut into pages."""
        head = self._latex_head()
        rows = self._rows()
        lines = []
        for start in range(0, len(rows) or 1, _ROWS_PER_PAGE):
            lines += [*head, *self._latex_rows(rows[start : start + _ROWS_PER_PAGE])]
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        return "\n".join(lines) + f"\n\\smallskip\\noindent{{\\footnotesize {markup.latex(self._note)}}}\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as .tex, .md or .xlsx. In Excel the values stay numbers, with their errors beside them."""
        form = require_suffix(path, SUFFIXES)
        if form == ".xlsx":
            from coverlab.results.excel import workbook

            content = workbook(self._columns, self._note)
        else:
            content = (self.to_latex() if form == ".tex" else self.to_markdown()).encode()
        with atomic_write(Path(path)) as partial:
            partial.write_bytes(content)

    def _rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.texts() for column in self._columns), strict=True))

    def _groups(self) -> list[_Group]:
        runs = itertools.groupby(column.group for column in self._columns)
        groups = [_Group(name, len(list(run))) for name, run in runs]
        return groups if any(group.name for group in groups) else []

    def _latex_head(self) -> list[str]:
        spans = []
        rules = []
        first = 1
        for group in self._groups():
            spans.append(rf"\multicolumn{{{group.size}}}{{c}}{{{markup.latex(group.name)}}}")
            if group.name:
                rules.append(rf"\cmidrule(lr){{{first}-{first + group.size - 1}}}")
            first += group.size
        layout = "".join("l" if column.is_text else "r" for column in self._columns)
        lines = [rf"\noindent\begin{{tabular}}{{{layout}}}", r"\toprule"]
        if spans:
            lines += [" & ".join(spans) + r" \\", " ".join(rules)]
        return [*lines, " & ".join(markup.latex(column.head) for column in self._columns) + r" \\", r"\midrule"]

    def _latex_rows(self, rows: list[tuple[str, ...]]) -> list[str]:
        """Write the rows, with each label only where it changes."""
        lines = []
        for before, row in itertools.pairwise([(), *rows]):
            unchanged = next((i for i in range(self._stub) if not before or before[i] != row[i]), 0)
            cells = [self._latex_cell(i, text) if i >= unchanged else "" for i, text in enumerate(row)]
            if before and not unchanged and self._stub > 1:
                lines.append(r"\addlinespace")
            lines.append(" & ".join(cells) + r" \\")
        return lines

    def _latex_cell(self, position: int, text: str) -> str:
        is_label = position < self._stub or self._columns[position].is_text
        return markup.latex(text) if is_label else text.replace("-", "$-$")


def _html(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
