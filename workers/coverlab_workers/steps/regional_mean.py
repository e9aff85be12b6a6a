"""The mean of a region, or of each of several."""

from typing import Annotated, Any, Self

import numpy as np
import xarray as xr
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from coverlab_workers.arrays import Ints
from coverlab_workers.data.geography import Cells, check_box, in_box
from coverlab_workers.data.grids import CELL
from coverlab_workers.errors import InputError, listed, named, note
from coverlab_workers.spec import NUMBERS, TEXT, TEXT_OR_NUMBERS, Text, path_as_text
from coverlab_workers.steps.base import Planning
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.spatial import Groups, SpatialStep, require_places

REGION = "region"


def _as_regions(given: Any) -> Any:
    """Give a path as text, and each box of a table as a tuple."""
    if isinstance(given, dict):
        return {name: tuple(box) if isinstance(box, list | np.ndarray) else box for name, box in given.items()}
    path = path_as_text(given)
    if not isinstance(path, str) or not path or "\0" in path:
        raise InputError("must be the path of a file, or boxes by name, as { sahel = [10, 20, -20, 40] }.")
    return path


Box = Annotated[tuple[float, ...], AfterValidator(check_box)]
Regions = Annotated[
    Annotated[Annotated[str, TEXT] | Annotated[dict[Text, Box], Field(min_length=1), NUMBERS], TEXT_OR_NUMBERS],
    BeforeValidator(_as_regions),
]


class RegionalMean(SpatialStep):
    """The area-weighted mean of the cells that are present at each time: one series, or one for each of the `regions`.

    A cell is in a box or a polygon if its centre is, or lies on the edge. Regions may overlap.

    Parameters
    ----------
    box : (south, north, west, east), optional
        By default all cells.
    regions : dict, str or path, optional
        Boxes by name; or a CSV file with the columns name, south, north, west and east; or GeoJSON; or a shapefile,
        which may be zipped or projected.
    names : str, optional
        The property of the polygons that names them. Those with the same value make one region. By default it is the
        one called name, or else the likeliest.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.RegionalMean(box=[-5, 5, -170, -120])
    >>> step = cl.steps.RegionalMean(regions={"north": [0, 90, -180, 180], "south": [-90, 0, -180, 180]})
    """

    type = "regional-mean"
    noun = "regional mean"
    # The cells of the regions are part of the key, and so are their names.
    not_in_identity = ("regions", "names")

    box: Box | None = None
    regions: Regions | None = None
    names: str | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.box and self.regions:
            raise InputError("give `box` or `regions`, and not both. To cut the regions to a box, put it in [data].")
        if self.names is not None and not isinstance(self.regions, str):
            raise InputError("`names` is for a file of polygons. Give one as `regions`, or remove it.")
        return self

    def plan(self, nodes: dict[str, Node], planning: Planning) -> dict[str, Node]:
        if not isinstance(self.regions, str):
            return super().plan(nodes, planning)
        example = next(iter(nodes.values()))
        cells = planning.cells(example)
        require_places(cells)
        return self.means(nodes, _of_regions(planning.regions(self.regions, self.names, example), cells), planning)

    def groups(self, cells: Cells) -> Groups:
        if isinstance(self.regions, dict):
            return _of_regions({name: _in_named_box(name, box, cells) for name, box in self.regions.items()}, cells)
        members = in_box(cells, self.box)
        nowhere = np.array([np.nan])
        return Groups(nowhere, nowhere, xr.Dataset({CELL: 0}), members, np.zeros_like(members), cells.areas[members])


def _in_named_box(name: str, box: tuple[float, ...], cells: Cells) -> Ints:
    with named(f"regions, {name}"):
        return in_box(cells, box)


def _of_regions(regions: dict[str, Ints], cells: Cells) -> Groups:
    """Make a new cell of each region. One that has no members stays, with no values."""
    empty = [name for name, members in regions.items() if not (cells.areas[members] != 0).any()]
    if len(empty) == len(regions):
        raise InputError(
            "no region holds the centre of any cell. Check `box` and `mask`, and that a polygon's longitudes go before "
            "its latitudes. For regions smaller than the cells, `regrid` to a finer grid first."
        )
    if empty:
        note(
            f"these regions hold no cell's centre, and have no values: {listed(empty, 12)}. For regions smaller than "
            "the cells, `regrid` to a finer grid first."
        )
    members = np.concatenate(list(regions.values()))
    targets = np.arange(len(regions)).repeat([positions.size for positions in regions.values()])
    order = np.argsort(members, kind="stable")
    names = {REGION: (REGION, np.array(list(regions)), {"long_name": "name of the region"})}
    layout = xr.Dataset({CELL: (REGION, np.arange(len(regions)))}, names)
    nowhere = np.full(len(regions), np.nan)
    return Groups(nowhere, nowhere, layout, members[order], targets[order], cells.areas[members[order]], tuple(regions))
