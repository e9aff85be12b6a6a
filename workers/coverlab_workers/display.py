"""How objects show in a notebook."""

import html
from collections.abc import Mapping
from typing import Any


def notebook(content: str) -> str:
    """The classes keep MathJax from reading a label's dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def card(title: str, facts: Mapping[str, Any], *tables: Any, text: str = "") -> str:
    """A heading, a line of facts, some paragraphs, and data frames or their columns."""
    import pandas as pd

    shown = (
        f"{name}: {value:.6g}" if isinstance(value, float) else f"{name}: {value}" for name, value in facts.items()
    )
    parts = [f"<p><strong>{html.escape(title)}</strong><br>{html.escape('; '.join(shown))}</p>"]
    parts += [f"<p>{html.escape(line)}</p>" for line in text.splitlines()]
    for table in map(pd.DataFrame, tables):
        labelled = not pd.api.types.is_integer_dtype(table.index)
        options = {"max_rows": 60, "na_rep": "", "border": 0, "float_format": "{:.5g}".format}
        parts += [table.to_html(index=labelled, **options)] if len(table) else []
    return notebook("".join(parts))
