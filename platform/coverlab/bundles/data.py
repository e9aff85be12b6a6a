"""A study's data for its bundle: files as they were, objects out of the store, and the studies that made its cubes."""

import hashlib
import os
from datetime import datetime
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.bundles.contents import Contents
from coverlab.bundles.submitted import RUN_AGAIN, Submitted
from coverlab.kinds.ingest import cubes
from coverlab.kinds.ingest.cube_files import INGESTED
from coverlab.readers.request import TableOptions
from coverlab.results.base import Results
from coverlab.results.cubes import dataset
from coverlab.results.maps import on_layout
from coverlab.studies import named_files, recipes
from coverlab.studies.data import Cubes, Data
from coverlab_workers.data import netcdf
from coverlab_workers.data.grids import layout_of
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.stamps import stamp
from coverlab_workers.errors import InputError, note
from coverlab_workers.storage.cubes import GRID, Cube
from coverlab_workers.storage.zarr_metadata import attributes

# These have had their effect on the series that the store has.
_APPLIED = {*TableOptions.model_fields, "time", "series", "box", "select", "mask", "reduce"}
_SAVE_IT = f"Save them in a file, give its `path` as the data, and {RUN_AGAIN}."


def with_inputs(study: Submitted) -> list[Submitted]:
    """Give the ingestion and the analyses from which a study has its cube, in order, and then the study itself."""
    name = study.specification.get("data", {}).get("cube")
    if name is None:
        return [study]
    backend = study.results.backend
    with backend.database.reading() as connection:
        cube = cubes.find(connection, name)
    if cube and cube.updated > study.time:
        raise InputError(f"cube {name} has changed since study {study.name} read it. To bundle the study, {RUN_AGAIN}.")
    try:
        maker = Submitted.of(Results.of(cubes.PREFIX + name if cube else name, backend))
    except InputError as error:
        raise InputError(f"study {study.name} has its data from {name}, and {error}") from None
    if not cube and maker.time > study.time:
        note(
            f"the analysis {name} was submitted again after study {study.name} read it. The bundle has it as it is now."
        )
    return [*with_inputs(maker), study]


def placed(study: Submitted, contents: Contents, specification: Any) -> Any:
    """Add the files that a part of a specification names, and give a copy of it with their new paths."""

    def add(location: str) -> str:
        if location not in contents.originals:
            _require_unchanged(study, location)
        return contents.add_data(location)

    return named_files.with_data_files(specification, study.provenance.directory, add)


def _require_unchanged(study: Submitted, location: str) -> None:
    files = named_files.files_at(location)
    if not files:
        raise InputError(f"study {study.name} read {location}, which is no longer there. Put it back.")
    if location in study.provenance.data:
        if named_files.marks(location) != study.provenance.data[location]:
            raise InputError(f"{location} has changed since study {study.name} read it. Restore it, or {RUN_AGAIN}.")
    elif int(max(map(os.path.getmtime, files))) > datetime.fromisoformat(study.time).timestamp():
        raise InputError(f"{location} is newer than study {study.name}, and may have changed. To be sure, {RUN_AGAIN}.")


def ingestion(study: Submitted, contents: Contents) -> dict[str, Any]:
    """Add the files of a cube, from however many ingestions, and give the arguments that make it of them at once."""
    name = study.specification["cube"]
    with study.results.database.reading() as connection:
        rows = [row for row in cubes.files_of(connection, name) if row["state"] == INGESTED]
    about = cube_of(study.results).about
    folder = contents.free_path(name)
    for row in rows:
        if not _is_unchanged(row):
            raise InputError(
                f"{row['path']} has been changed or removed since cube {name} was made of it. Put it back, or ingest "
                "the files again where they are now."
            )
    locations = [row["path"] for row in rows]
    if about["product"] == GRID:  # a file of areas or of land has no times, and so no row
        named = [location for location, marks in study.provenance.data.items() if named_files.marks(location) == marks]
        files = [
            file
            for location in named
            for file in named_files.files_at(location)
            if file.endswith(named_files.GRID_SUFFIXES)
        ]
        locations += [file for file in files if file not in locations]
    paths = [contents.add_data(location, folder) for location in locations]
    options = {"variables": about["variables"], "box": about["box"], **about.get("options", {})}
    return {"kind": "ingest", "name": name, "paths": paths if about["product"] == GRID else [folder], **options}


def _is_unchanged(row: dict[str, Any]) -> bool:
    if stamp(row["path"]) == (row["size"], row["modified"]):
        return True
    return os.path.isfile(row["path"]) and row["checksum"] in named_files.checksums([row["path"]])


def cube_of(results: Results) -> Cube:
    with results.database.reading() as connection:
        return Cube(results.store.path / cubes.require(connection, results.name.removeprefix(cubes.PREFIX)).path)


def cube_checksums(cube: Cube) -> dict[str, str]:
    """Hash each variable's values, cell by cell, with the cube's times and places."""
    width = cube.chunk_width()
    checksums = {}
    for name in cube.about["variables"]:
        total = hashlib.sha256(f"{cube.times.label(0)} {cube.times.label(-1)} {cube.hours}".encode())
        total.update(cube.cells.table()[:, :2].astype("<f4").tobytes())
        for hour in range(len(cube.hours)):
            for first in range(0, len(cube.cells), width):
                values = cube.read(name, hour, slice(first, first + width)).T.astype("<f8")
                total.update(np.where(np.isnan(values), np.nan, values).tobytes())
        checksums[name] = total.hexdigest()
    return checksums


def from_store(study: Submitted, contents: Contents) -> dict[str, Any] | None:
    """Write the data of a study that was given an object, and give its new table [data]. None if it has a name."""
    data = study.specification.get("data")
    if data is None or data.keys() & {"path", "cube", "example"}:
        return None
    if data.get("fill"):
        raise InputError(f"the data of study {study.name} were an object in Python, with gaps to fill. {_SAVE_IT}")
    kept = placed(study, contents, {key: value for key, value in data.items() if key not in _APPLIED})
    panels = _panels(study)
    if panels and not any(panel.cells for panel in panels.values()):
        path = contents.free_path("data.parquet")
        table = _table(panels)
        table.to_parquet(contents.new(path), index=False)
        series = {"series": table.columns[0]} if table.columns.size > len(panels) + 1 else {}
        return kept | {"path": path, "time": table.columns[len(series)], "missing": "none", **series}
    path = contents.free_path("data.nc")
    grid = _grid(panels) if panels else _cube(study)
    with netcdf.LOCK:
        grid.to_netcdf(contents.new(path), engine="netcdf4", compute=False).compute(scheduler="synchronous")
    if panels:
        return kept | {"path": path}
    return (
        kept | {"path": path} | placed(study, contents, {key: data[key] for key in ("mask", "reduce") if key in data})
    )


def _panels(study: Submitted) -> dict[str, Panel]:
    """Open the series that the study has read, by variable."""
    keys: dict[str, str] = {}
    for scenario in study.scenarios:
        if recipes.panel_keys(scenario.definition):
            source = scenario.definition["source"]
            keys.setdefault(source["variable"], source["data"])
            for role in ("second", "regressors", "covariates"):
                keys |= source.get(role) or {}
    return {name: study.results.store.panel(key) for name, key in keys.items()}


def _table(panels: dict[str, Panel]) -> pd.DataFrame:
    """Give a row for each series and time. The column of series is left out if each variable has one, of its name."""
    has_series = any(panel.names != [name] for name, panel in panels.items())
    columns = {}
    for name, panel in panels.items():
        lengths = np.diff(panel.offsets)
        positions = np.arange(lengths.sum()) + np.repeat(panel.firsts - panel.offsets[:-1], lengths)
        index = pd.Index(panel.axis.times(positions), name="time_" if "time" in panels else "time")
        if has_series:
            series = pd.Index(np.repeat(panel.names, lengths), name="series_" if "series" in panels else "series")
            index = pd.MultiIndex.from_arrays([series, index])
        columns[name] = pd.Series(panel.values[0 : index.size], index)
    return pd.concat(columns, axis=1, sort=not has_series).reset_index()


def _grid(panels: dict[str, Panel]) -> xr.Dataset:
    parts = []
    for name, panel in panels.items():
        assert panel.cells is not None
        values = panel.values[0 : int(panel.offsets[-1])].reshape(len(panel.names), -1).T
        times = panel.axis.times(panel.firsts[0] + np.arange(len(values)))
        variable = (("time", "cell"), values, {"units": panel.units} if panel.units else {})
        parts.append(on_layout(xr.Dataset({name: variable}, {"time": times}), layout_of(panel.cells)))
    return xr.merge(parts, join="outer", compat="no_conflicts")


def _cube(study: Submitted) -> xr.Dataset:
    """Give the cube that an analysis has made of its data, on their own grid."""
    folders = [study.results.store.data(key) for row in study.scenarios for key in recipes.data_keys(row.definition)]
    cube = next((Cube(folder) for folder in folders if "coverlab" in attributes(folder)), None)
    if cube is None:
        raise InputError(f"the data of study {study.name} were an object in Python. {_SAVE_IT}")
    return dataset(Data(cube=study.name), cast(Cubes, lambda _: cube), regular=True).drop_attrs(deep=False)
