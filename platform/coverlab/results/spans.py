"""Heads that span several columns of a table."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Span:
    """A head over the columns from `first` to `last`, which are counted from 1."""

    text: str
    first: int
    last: int

    @property
    def size(self) -> int:
        return self.last - self.first + 1


def rows(paths: Sequence[tuple[str, ...]]) -> list[list[Span]]:
    """Give the rows of heads, from each column's own, top first. The last row has a head for each column.

    >>> [[(span.text, span.size) for span in row] for row in rows([("n",), ("a", "x"), ("a", "y"), ("b", "y")])]
    [[('', 1), ('a', 2), ('b', 1)], [('n', 1), ('x', 1), ('y', 1), ('y', 1)]]
    """
    depth = max(map(len, paths), default=1)
    padded = [("",) * (depth - len(path)) + path for path in paths]
    spanning = [_runs([path[: row + 1] for path in padded]) for row in range(depth - 1)]
    return [*spanning, [Span(path[-1], place, place) for place, path in enumerate(padded, start=1)]]


def _runs(paths: list[tuple[str, ...]]) -> list[Span]:
    runs = []
    first = 1
    for path, alike in itertools.groupby(paths):
        size = len(list(alike))
        runs.append(Span(path[-1], first, first + size - 1))
        first += size
    return runs
