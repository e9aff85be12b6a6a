"""A study's results as a file: for programs, or as a table for a paper."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import xarray as xr

from coverlab.results import maps, paper, pivot, replicates, tables
from coverlab.results.files import ending, whole
from coverlab.results.stored import WITH_REPLICATES, Stored
from coverlab.results.text import write_csv
from coverlab_workers import netcdf
from coverlab_workers.conditions import MISSING, STATUS
from coverlab_workers.errors import InputError, choices

_CONTENTS = ("results", "forecasts", "series", "episodes", "replicates", "failures")


def export(stored: Stored, path: Path, what: str) -> None:
    writers = {".csv": _csv, ".parquet": _parquet, ".nc": _netcdf}
    if what not in _CONTENTS:
        raise InputError(f"cannot export {what!r}. {choices(what, _CONTENTS)}")
    if what == "forecasts":
        stored.require("forecasts", "forecast")
        what = "results"
    if (form := ending(path, [*writers, *paper.ENDINGS])) in writers:
        with whole(path) as partial:
            writers[form](stored, what, partial)
    elif what == "replicates":
        raise InputError("replicates are too many for a printed table. Export them as .csv, .parquet or .nc.")
    elif what == "results" and stored.kind() != "ingest":
        pivot.table(stored, None, None).save(path)
    else:
        pivot.plain(stored, next(_frames(stored, what)).drop(columns="study")).save(path)


def _frames(stored: Stored, what: str) -> Iterator[pd.DataFrame]:
    """Pieces with the same columns, so that replicates never have to fit in memory."""
    if what != "replicates":
        read = {"results": tables.summary, "series": tables.by_series, "episodes": tables.episodes}.get(what)
        yield (read(stored) if read else stored.view("failures")).assign(study=stored.name).pipe(_study_first)
        return
    stored.require("replicates", *WITH_REPLICATES)
    stored.site.check_store()
    claims = stored.claims()
    names = sorted({name for claim in claims for name in stored.store.names(claim.condition)} | {STATUS})
    for claim in claims:
        for slab in replicates.slabs(replicates.of_claim(stored, claim)):
            frame = slab.to_dataframe(
                [name for name in ("replicate", "horizon", "level") if name in slab.dims]
            ).reset_index()
            frame = frame[frame[STATUS] != MISSING].reindex(columns=[*map(str, slab.coords), *names])
            labels = {"study": stored.name, "source": claim.source, "n": claim.n, "method": claim.method}
            yield frame.assign(**labels).astype({"n": "Int64"})[[*labels, *frame.columns]]


def _study_first(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[["study", *frame.columns[:-1]]]


def _csv(stored: Stored, what: str, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(_frames(stored, what)):
            write_csv(frame, file, header=number == 0)


def _parquet(stored: Stored, what: str, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    frames = map(_uniform, _frames(stored, what))
    first = pa.Table.from_pandas(next(frames), preserve_index=False)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(pa.Table.from_pandas(frame, first.schema, preserve_index=False))


def _uniform(frame: pd.DataFrame) -> pd.DataFrame:
    """A varied parameter may mix kinds, as in d = [0, "auto"]. Such a column is written as text."""
    return frame.astype({name: "string" for name, dtype in frame.dtypes.items() if dtype.kind == "O"})


def _netcdf(stored: Stored, what: str, path: Path) -> None:
    dataset: xr.Dataset
    if what == "replicates":
        dataset = replicates.combined(stored, source=None, n=None, method=None)
    elif what == "failures" or stored.kind() == "ingest":
        raise InputError("these are a list, not an array. Export them as .csv or .parquet.")
    elif what == "results" and stored.kind() == "forecast":
        dataset = maps.forecasts(stored)
    elif what == "series" and tables.by_series(stored)["latitude"].notna().any():
        dataset = maps.cell_map(stored)
    else:
        frame = {"series": tables.by_series, "episodes": tables.episodes}.get(what, tables.figures)(stored)
        frame = frame.drop(columns=["source_params", "method_params", "condition"], errors="ignore")
        frame = frame.dropna(axis=1, how="all") if len(frame) else frame
        dimensions = [
            name for name in ("source", "n", "method", "series", "horizon", "level", "measure") if name in frame
        ]
        dataset = tables.as_dataset(stored, frame, dimensions)
    for name in dataset.indexes:
        dataset[name].encoding["_FillValue"] = None  # CF allows an axis no missing values
    dataset.attrs["title"] = f"coverlab study {stored.name}"
    with netcdf.LOCK:
        dataset.to_netcdf(path, engine="netcdf4", compute=False).compute(scheduler="synchronous")
