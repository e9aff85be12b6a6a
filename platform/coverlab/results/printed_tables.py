"""A table of rounded numbers, and the forms in which it is printed."""

import html
import itertools
import os
from collections.abc import Iterable
from pathlib import Path

from coverlab.results import markup, spans
from coverlab.results.columns import Column
from coverlab.results.files import atomic_write, require_suffix
from coverlab.results.spans import Span
from coverlab_workers.display import notebook

SUFFIXES = (".tex", ".md", ".xlsx")
_ROWS_PER_PAGE = 40


class Table:
    """A table for a paper, from `Run.table`. Each number is rounded to what its standard error supports."""

    def __init__(self, stub: list[Column], body: list[Column], note: str = "") -> None:
        self._stub = len(stub)
        self._columns = [*stub, *body]
        self._note = note

    def __repr__(self) -> str:
        return self.to_markdown()

    def _repr_html_(self) -> str:
        *spanning, heads = self._heads()
        cells = ([f'<th colspan="{span.size}">{html.escape(span.text)}</th>' for span in row] for row in spanning)
        head = "".join(f"<tr>{''.join(row)}</tr>" for row in cells) + _html("th", [span.text for span in heads])
        body = "".join(_html("td", row) for row in self._rows())
        return notebook(f"<table><thead>{head}</thead><tbody>{body}</tbody></table><p>{html.escape(self._note)}</p>")

    def to_markdown(self) -> str:
        """Write it as a pipe table, with its note. Its cells cannot span, so each head names those above it."""
        lines = []
        for column in self._columns:
            groups = ", ".join(filter(None, column.groups))
            head = f"{groups}: {column.head}" if groups else column.head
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

    def _heads(self) -> list[list[Span]]:
        """Give the rows of heads. A single measure is named once, above all its columns."""
        body = self._columns[self._stub :]
        has_one_measure = len({column.name for column in body}) == 1
        paths: list[tuple[str, ...]] = [(column.head,) for column in self._columns[: self._stub]]
        paths += [
            (column.head, *column.groups) if has_one_measure else (*column.groups, column.head) for column in body
        ]
        return spans.rows(paths)

    def _latex_head(self) -> list[str]:
        *spanning, heads = self._heads()
        layout = "".join("l" if column.is_text else "r" for column in self._columns)
        lines = [rf"\noindent\begin{{tabular}}{{{layout}}}", r"\toprule"]
        for row in spanning:
            cells = [rf"\multicolumn{{{span.size}}}{{c}}{{{markup.latex(span.text)}}}" for span in row]
            rules = [rf"\cmidrule(lr){{{span.first}-{span.last}}}" for span in row if span.text]
            lines += [" & ".join(cells) + r" \\", " ".join(rules)]
        return [*lines, " & ".join(markup.latex(span.text) for span in heads) + r" \\", r"\midrule"]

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
        return (
            markup.latex(text) if is_label else text.replace("-", "$-$").replace("≤", r"$\leq$").replace("≥", r"$\geq$")
        )


def _html(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
