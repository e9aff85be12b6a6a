"""Which real data a study reads."""

import os
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from coverlab.readers import Request, read
from coverlab_workers.errors import InputError
from coverlab_workers.panel import Panel
from coverlab_workers.spec import Period, Spec, as_tuple, distinct


def _check_box(box: tuple[float, ...]) -> tuple[float, ...]:
    if len(box) != 4 or not -90 <= box[0] <= box[1] <= 90 or not all(-360 <= x <= 360 for x in box[2:]):
        raise InputError(
            "must be [south, north, west, east] in degrees, with south <= north, as in [15, 25, -87, -63]; "
            f"not [{', '.join(f'{x:g}' for x in box)}]."
        )
    return box


def _as_text(path: Any) -> Any:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


class Data(Spec):
    """Real series: give one of `path`, `example` and `values`.

    Parameters
    ----------
    path : str or path
        A CSV or Parquet table, a netCDF file, or a Zarr folder.
    example : {"elnino"}
        NOAA's monthly sea temperature in the Nino 1+2 region, 1950 to 2010, as statsmodels ships it.
    values : pandas or xarray object
    variables : str or list of str, optional
        Columns or grid variables. By default all that are numeric.
    time, series : str, optional
        For tables: the column of times, where its name does not show it, and a column of series ids.
    period : int, optional
        The seasonal period. By default the dates give it.
    box : (south, north, west, east), optional
        For grids. A cell is in if its centre is.
    reduce : {"cells", "mean"}
        For grids: each cell apart, or their area-weighted mean.

    Examples
    --------
    >>> import coverlab as cl
    >>> data = cl.Data(path="clouds.nc", variables=["cloudlow"], box=[15, 25, -87, -63])
    """

    path: Annotated[str, BeforeValidator(_as_text)] | None = None
    example: Literal["elnino"] | None = None
    values: Annotated[Any, Field(exclude=True, repr=False)] = None
    variables: (
        Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(as_tuple), AfterValidator(distinct)] | None
    ) = None
    time: str | None = None
    series: str | None = None
    period: Period | None = None
    box: Annotated[tuple[float, ...], AfterValidator(_check_box)] | None = None
    reduce: Literal["cells", "mean"] = "cells"

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if sum(origin is not None for origin in (self.path, self.example, self.values)) != 1:
            raise InputError('give exactly one of `path`, `example` and (from Python) `values`: path = "data.csv".')
        return self

    def _panels(self) -> dict[str, Panel]:
        request = Request(self.variables, self.time, self.series, self.box, self.reduce == "mean")
        return read(request, path=self.path, example=self.example, values=self.values)


def as_data(given: Any) -> Data:
    if isinstance(given, Data):
        return given
    if isinstance(given, dict):
        return Data(**given)
    return Data(path=given) if isinstance(given, str | os.PathLike) else Data(values=given)  # type: ignore[arg-type]
