"""Cutting series to a span of time."""

import re
from bisect import bisect_left, bisect_right
from typing import Any

import numpy as np

from coverlab.readers.request import note
from coverlab_workers.data.fields import Field
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.timeaxis import ISO_DATE
from coverlab_workers.errors import InputError


def within(name: str, panel: Panel, since: str | None, until: str | None) -> Panel:
    """Both ends are inside, each as far as it is written: until 2004 takes in December."""
    ends = panel.firsts + np.diff(panel.offsets)
    length, axis = int(ends.max()), panel.axis

    def place(find: Any, bound: str) -> int:
        """The position of a bound, which may be one past the last value."""
        if axis.unit != "number":
            if not re.fullmatch(rf"\d{{4}}|{ISO_DATE}", bound):
                raise InputError(f"the times of {name} are dates, and {bound!r} is not. Write it as 2004-12.")
            return int(find(range(length + 1), bound, key=lambda position: axis.label(position)[: len(bound)]))
        if not re.fullmatch(r"-?\d+", bound):
            raise InputError(f"the times of {name} are whole numbers, and {bound!r} is not.")
        return int(find(range(length + 1), int(bound), key=lambda position: int(axis.label(position))))

    start = 0 if since is None else place(bisect_left, since)
    stop = length if until is None else place(bisect_right, until)
    if start >= min(stop, length):
        whole = f"{axis.label(0)} to {axis.label(length - 1)}"
        raise InputError(f"{name} runs from {whole}, so `since` and `until` leave nothing.")
    if stop > length:
        note(f"the data end at {axis.label(length - 1)}, short of {until}.")
    series = {}
    for label, first, end, offset in zip(panel.names, panel.firsts, ends, panel.offsets, strict=False):
        low = min(max(first, start), end)
        series[label] = (int(low), panel.values[offset + low - first : offset + max(min(end, stop), low) - first])
    field = panel.field and Field(panel.field.values[:, :, start:stop], panel.field.cells)
    return Panel.of(series, axis, panel.cells, field, panel.units)
