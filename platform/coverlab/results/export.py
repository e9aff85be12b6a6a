"""A study's results as a file: for programs, or as a table for a paper."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from coverlab.results import pivot, printed_tables, replicates, searches
from coverlab.results.base import Results
from coverlab.results.files import atomic_write, require_suffix
from coverlab.results.text import write_csv
from coverlab_workers.data import netcdf
from coverlab_workers.errors import InputError, choices
from coverlab_workers.storage.rows import MISSING, STATUS

_CONTENTS = ("results", "forecasts", "series", "episodes", "replicates", "estimates", "failures", "warnings", "found")


def export(results: Results, path: Path, what: str) -> None:
    writers = {".csv": _csv, ".parquet": _parquet, ".nc": _netcdf}
    if what not in _CONTENTS:
        raise InputError(f"cannot export {what!r}. {choices(what, _CONTENTS)}")
    if what == "forecasts":
        results.forecasts()  # refused by a kind that has none
        what = "results"
    if (form := require_suffix(path, [*writers, *printed_tables.SUFFIXES])) in writers:
        with atomic_write(path) as partial:
            writers[form](results, what, partial)
    elif what == "replicates":
        raise InputError("replicates are too many for a printed table. Export them as .csv, .parquet or .nc.")
    elif what == "results" and results.has_scores:
        pivot.table(results, None, None).save(path)
    else:
        pivot.plain(results, next(_frames(results, what)).drop(columns="study")).save(path)


def with_filter(results: Results, frame: pd.DataFrame) -> pd.DataFrame:
    """State any filter in a last column, since CSV has no place for a note."""
    if not results.selection:
        return frame
    return pd.concat([frame, pd.Series(results.selection, frame.index, name="filter")], axis=1)


def _frames(results: Results, what: str) -> Iterator[pd.DataFrame]:
    """Pieces with the same columns, so that replicates never have to fit in memory."""
    if what != "replicates":
        readers = {"results": results.summary, "series": results.by_series, "episodes": results.episodes}
        read = (readers | {"estimates": results.estimates, "found": lambda: searches.found(results)}).get(what)
        frame = read() if read else results.view(what)
        yield with_filter(results, frame.assign(study=results.name)[["study", *frame.columns]])
        return
    results.require_replicates("replicates")
    results.backend.check_store()
    scenarios = results.scenarios()
    names = sorted({str(name) for each in scenarios for name in replicates.of_scenario(results, each).data_vars})
    for scenario in scenarios:
        for batch in replicates.batches(replicates.of_scenario(results, scenario)):
            dimensions = [name for name in ("replicate", "target", "horizon", "level") if name in batch.dims]
            dimensions += [str(name) for name in batch.dims if name not in dimensions]
            frame = batch.to_dataframe(dimensions).reset_index()
            frame = frame[frame[STATUS] != MISSING].reindex(columns=[*map(str, batch.coords), *names])
            labels = {"study": results.name, "source": scenario.source, "n": scenario.n, "method": scenario.method}
            yield frame.assign(**labels).astype({"n": "Int64"})[[*labels, *frame.columns]]


def _csv(results: Results, what: str, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(_frames(results, what)):
            write_csv(frame, file, header=number == 0)


def _parquet(results: Results, what: str, path: Path) -> None:
    frames = map(_uniform, _frames(results, what))
    first = pa.Table.from_pandas(next(frames), preserve_index=False)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(pa.Table.from_pandas(frame, first.schema, preserve_index=False))


def _uniform(frame: pd.DataFrame) -> pd.DataFrame:
    """A varied parameter may mix kinds, as in d = [0, "auto"]. Such a column is written as text."""
    return frame.astype({name: "string" for name, dtype in frame.dtypes.items() if dtype.kind == "O"})


def _netcdf(results: Results, what: str, path: Path) -> None:
    if what == "replicates":
        dataset = replicates.combined(results, source=None, n=None, method=None)
    elif what in ("estimates", "failures", "warnings", "found") or not results.has_replicates:
        raise InputError("these are a list, not an array. Export them as .csv or .parquet.")
    else:
        dataset = results.dataset(what)
    for name in dataset.indexes:
        dataset[name].encoding["_FillValue"] = None  # CF allows an axis no missing values
        if dataset[name].dtype.kind == "U":  # nor any strings, so labels are written as characters
            dataset[name].encoding["dtype"] = "S1"
    filtered = f", filtered to {results.selection}" if results.selection else ""
    dataset.attrs["title"] = f"coverlab study {results.name}{filtered}"
    dataset.attrs.setdefault("history", "exported by coverlab")
    with netcdf.LOCK:
        dataset.to_netcdf(path, engine="netcdf4", compute=False).compute(scheduler="synchronous")
