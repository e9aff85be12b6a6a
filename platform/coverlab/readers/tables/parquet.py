"""Parquet files, whose columns have their types already."""

from pathlib import Path

import pandas as pd

from coverlab.readers.files import require_size
from coverlab.readers.request import TableOptions
from coverlab.readers.tables import cells
from coverlab.readers.tables.table import FILE_OPTIONS, Table, as_frame
from coverlab_workers import limits
from coverlab_workers.errors import InputError


def read(path: Path, options: TableOptions) -> Table:
    from pyarrow import parquet

    require_size(path, path.stat().st_size, limits.TABLE_BYTES)
    try:
        about = parquet.read_metadata(path)
        cells.require_room(about.num_rows, about.num_rows * about.num_columns, about.num_columns)
        return Table(as_frame(pd.read_parquet(path)), guesses_codes=True, idle_options=FILE_OPTIONS)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"this Parquet file is damaged or cut short ({error}).") from None
