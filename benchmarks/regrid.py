"""Regridding a synthetic record of the size of ISCCP's H series, on two workers. It needs `cdo`, and 4 GB of disk."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

import coverlab as cl
from benchmarks.grids import _MONTHS, _record, _run
from benchmarks.timing import seconds, spread
from coverlab_workers.data.rectangles import rectangles
from coverlab_workers.isccp.grids import H_STEP, equal_area

_VARIABLES = 20
_GRID = "gridtype=lonlat\nxsize=144\nysize=72\nxfirst=1.25\nxinc=2.5\nyfirst=-88.75\nyinc=2.5\n"
# CDO finds its weights again whenever the gaps move, so it is timed on so many fields, and on twice as many.
_FIELDS = 10


def _add_corners(path: Path) -> None:
    """CDO needs the corners of the cells."""
    cells = rectangles(equal_area(H_STEP), None)
    assert cells
    south, north, west, east = (
        cells.latitudes.lows,
        cells.latitudes.highs,
        cells.longitudes.lows,
        cells.longitudes.highs,
    )
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("corner", 4)
        for name, corners in (("lat", [south, south, north, north]), ("lon", [west, east, east, west])):
            file.createVariable(f"{name}_bounds", "f8", ("cell", "corner"))[:] = np.column_stack(corners)
            file[name].bounds = f"{name}_bounds"


def _fill_gaps(path: Path) -> None:
    with netCDF4.Dataset(path, "a") as file:
        for number in range(_VARIABLES):
            file[f"v{number}"][:] = file[f"v{number}"][:].filled(50)


def regrid() -> str:
    """From the cube to the stored result, with 2% of gaps and then with none. The workers have started."""
    with tempfile.TemporaryDirectory() as folder, cl.Client(Path(folder, "home"), workers=2) as client:
        path, grid, output = (Path(folder, name) for name in ("record.nc", "grid.txt", "cdo.nc"))
        _record(path, _VARIABLES)
        _add_corners(path)
        grid.write_text(_GRID)

        def cdo(*selection: str) -> float:
            return seconds(
                partial(subprocess.check_call, ["cdo", "-s", "-P", "2", f"remapcon,{grid}", *selection, path, output])
            )

        def ours(cube: str, seed: int) -> float:
            study = cl.Analysis(name=cube, data={"cube": cube}, steps=[cl.steps.Regrid(degrees=2.5)], seed=seed)
            return seconds(partial(_run, client, study))

        def check(cube: str) -> None:
            """CDO takes great circles for the parallels of listed cells, so it differs near the poles."""
            with xr.open_dataset(output, decode_times=False) as theirs:
                found = client.run(cube).dataset()["v0"][:_FIELDS].compute(scheduler="synchronous")
                assert np.allclose(found[:, 8:-8], theirs["v0"][:_FIELDS, 8:-8], atol=1e-3, equal_nan=True)

        client.ingest(path, name="gaps").wait()
        with_gaps = np.median([ours("gaps", seed) for seed in range(3)][1:])
        few, more = (cdo(f"-seltimestep,1/{count}", "-selname,v0") for count in (_FIELDS, 2 * _FIELDS))
        check("gaps")
        client.delete("gaps")
        _fill_gaps(path)
        client.ingest(path, name="whole").wait()
        whole, theirs = np.transpose([(ours("whole", seed), cdo()) for seed in range(3)])
        check("whole")
    extrapolated = (more - few) / _FIELDS * _MONTHS * _VARIABLES
    return (
        f"Regridding {_VARIABLES} variables with gaps takes {with_gaps:.1f} s. CDO would take {extrapolated:.0f} s. "
        f"With no gaps it takes {np.median(whole):.1f} s: {spread(whole / theirs)} times as long as CDO. Target: 1."
    )
