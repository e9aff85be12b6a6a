"""A file of past cases, from which a historical matrix starts."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from coverlab.readers.files import check_paths, require_file
from coverlab.readers.request import TableOptions
from coverlab.readers.tables import read_rows
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError, named, note


class Cases(TableOptions):
    """A table with a row for each case, at the time of its response.

    `columns` says, for each variable, how many steps from that response each of its columns lies.
    """

    path: Annotated[Any, PlainValidator(check_paths)]
    columns: dict[str, dict[str, Annotated[int, Field(le=0)]]]
    time: str | None = None

    def panel(self, variable: str, series: Panel) -> Panel:
        """Read the cases from before the series, oldest first. A later case would leak the future into a forecast."""
        if 0 not in self.columns.get(variable, {}).values():
            raise InputError(
                f"name the response of {variable}, as in columns.{variable} = {{ now = 0, earlier = -6 }}."
            )
        if not isinstance(self.path, str):
            raise InputError("path: give one file.")
        with named(path := Path(self.path).expanduser()):
            wanted = [name for each in self.columns.values() for name in each]
            rows = read_rows(path, require_file(path), wanted, self.time, self)
        start = series.axis.times(series.firsts.min(keepdims=True))[0]
        if (rows.index.dtype.kind == "M") != isinstance(start, np.datetime64):
            raise InputError("the cases and the series must both have dates, or both have numbers for times.")
        if not (earlier := rows.index < start).any():
            raise InputError(
                f"no case is from before the series, which begins at {start}. Give earlier ones, or `since`."
            )
        if not earlier.all():
            note(f"{(~earlier).sum():,} cases from {start} on are left out of the matrix.")
        values = {
            f"{'' if name == variable else name}@{steps}": (0, rows[column].to_numpy()[earlier])
            for name, each in self.columns.items()
            for column, steps in each.items()
        }
        return Panel.of(values, TimeAxis("number", 1, 1))
