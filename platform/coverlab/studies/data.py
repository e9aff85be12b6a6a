"""Which real data a study reads."""

import datetime
import os
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Protocol, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from coverlab.readers import read
from coverlab.readers.files import check_paths
from coverlab.readers.panels import Grid, panels
from coverlab.readers.request import Request, TableOptions
from coverlab.studies.cases import Cases
from coverlab_workers.data.geography import check_box
from coverlab_workers.data.panel import Panel
from coverlab_workers.errors import InputError
from coverlab_workers.isccp.names import HOURS
from coverlab_workers.spec import Period, as_tuple, distinct, path_as_text

if TYPE_CHECKING:
    from coverlab_workers.storage.cubes import Cube
    from coverlab_workers.storage.paths import StorePath


class Cubes(Protocol):
    """Where a study finds its cubes."""

    def __call__(self, name: str, /) -> "Cube":
        """The current version of the cube of that name."""

    def of(self, grids: dict[str, Grid], /, *part: str) -> "StorePath":
        """Where the store will have a cube of these variables of some files, which have one grid and the same times.

        If a study has several such cubes, `part` tells them apart.
        """

    def bundle(self, header: dict[str, Any], arrays: dict[str, Any], /) -> "StorePath":
        """Where the store will have these."""

    def by_cell(self, name: str, grid: Grid, /) -> Any:
        """A variable's values in a form that is quick to read by cell. They last until the study is submitted."""


def _check_hours(hours: tuple[int, ...]) -> tuple[int, ...]:
    if odd := [hour for hour in hours if hour not in HOURS]:
        raise InputError(f"ISCCP observes at {', '.join(map(str, HOURS))} UTC, and not at {odd[0]}.")
    return tuple(sorted(distinct(hours)))


def _check_choice(given: Any) -> Any:
    value = given.item() if isinstance(given, np.generic) else given
    if type(value) not in (str, int, float) or (type(value) is not str and not abs(value) <= sys.float_info.max):
        raise InputError(f'must be one value of the dimension, or "sum", "mean" or "first-valid"; not {given!r:.60}.')
    return value


def _as_time(given: Any) -> Any:
    if isinstance(given, datetime.date):
        return given.isoformat().removesuffix("T00:00:00")
    return str(given) if type(given) is int else given.replace(" ", "T") if isinstance(given, str) else given


def _check_beside(given: Any) -> "dict[str, Data] | None":
    if given is None:
        return None
    if not isinstance(given, dict) or not given or given.keys() & {"path", "cube", "example", "values"}:
        raise InputError('must give each source a name, as in beside = { model = { path = "model.nc" } }.')
    sources = {}
    for name, source in given.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable() or len(name) > 100:
            raise InputError(f"a name must be 1 to 100 printable characters, not {name!r:.60}.")
        try:
            sources[name] = _check_source(as_data(source))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return sources


def _check_source(data: "Data") -> "Data":
    given = [key for key in ("beside", "fill", "period", "cases", "joint") if getattr(data, key) is not None]
    if given:
        raise InputError(f"`{given[0]}` does not apply to data that are put beside others. Remove it.")
    return data


Time = Annotated[str, BeforeValidator(_as_time)]
Select = dict[str, Annotated[Any, PlainValidator(_check_choice)]]
Box = Annotated[tuple[float, ...], AfterValidator(check_box)]
Names = Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(as_tuple), AfterValidator(distinct)]
CasesFile = Annotated[Cases, BeforeValidator(lambda given: Cases(**given) if isinstance(given, dict) else given)]
Hours = Annotated[tuple[int, ...], Field(min_length=1), BeforeValidator(as_tuple), AfterValidator(_check_hours)]


class Data(TableOptions):
    """Real series: give one of `path`, `cube`, `example` and `values`.

    Parameters
    ----------
    path : str, path or list of them
        A table (text, Excel or Parquet), a Zarr folder, or netCDF or GRIB files: a list, a folder, or a pattern
        with `*`.
    cube : str
        The name of an ingested cube, or of an analysis whose result has a time axis.
    example : {"elnino", "synthetic-clouds"}
        NOAA's monthly sea temperature in the Nino 1+2 region, 1950 to 2010, as statsmodels ships it; or a small grid
        of synthetic cloud amounts.
    values : pandas or xarray object
    variables : str or list of str, optional
        Columns or grid variables. By default all that are numeric.
    joint : bool, optional
        Forecast the two `variables` together, in a backtest.
    time, series : str, optional
        For tables: the column of times, where its name does not show it, or "none" for the order of the rows; and the
        column of series ids. Either may list several columns, with commas. A grid's `time` is a dimension or variable.
    period : int, optional
        The seasonal period. By default the dates give it.
    since, until : str, date or int, optional
        The first and last time to use, as in "2004-12".
    box : (south, north, west, east), optional
        For grids. A cell is in if its centre is.
    select : dict, optional
        For grids: a value of each further dimension, as in {"plev": 50000}; or "sum", "mean" or "first-valid".
    mask : str, optional
        For grids: keep only the "land" or the "ocean", or the cells that a variable or a file marks.
    beside : dict, optional
        For analyses: other data by name, each with these keys, which are put on this grid and at these times. With
        {"model": {"path": "cmip/*.nc"}}, the variable clt of those files becomes model_clt.
    hours : int or list of int, optional
        For cubes: the UTC hours to average. By default the files for all hours.
    reduce : {"cells", "mean"}
        For grids: each cell apart, or their area-weighted mean.
    fill : {"kriging"}, optional
        For grids: fill the gaps that a method would see, from the data up to its origin.
    neighbours : int, default 6
        How many observations make a filled value.
    cases : dict, optional
        A file of past cases for historical matrices: its `path`, and its `columns`.
    where : dict, optional
        For tables, as are all that follow: keep the rows that have these values, as in {"station": "A807"}.
    sheet : str or int, optional
    header : int, optional
        The line of the column names, from 1; or 0 if there is none.
    separator, encoding : str, optional
    decimal : {".", ","}, optional
    dates : str, optional
        How the times are written: an order ("dmy", "mdy" or "ymd"), or a kind of code, such as "quarters".
    missing : str, number or list of them, optional
        The missing-value codes. By default they are recognised in files; "none" keeps every number. It also gives the
        codes that a grid does not declare.
    censored : {"half", "zero", "limit"}, optional
        What a value such as `<1` counts as: half the limit, zero, or the limit itself.
    repeats : {"first", "last", "mean", "sum"}, optional
        What to take where a time has several values.
    every : {"hour", "day", "week", "month", "quarter", "year"}, optional
    aggregate : {"mean", "sum", "min", "max", "median", "last"}, default "mean"
    complete : float, optional
        The share of its values that a period needs. By default 0.75, or 1 for a sum.

    Examples
    --------
    >>> import coverlab as cl
    >>> data = cl.Data(path="clouds.nc", variables=["cloudlow"], box=[15, 25, -87, -63])
    """

    path: Annotated[Any, PlainValidator(check_paths)] = None
    cube: str | None = None
    example: Literal["elnino", "synthetic-clouds"] | None = None
    values: Annotated[Any, Field(exclude=True, repr=False)] = None
    variables: Names | None = None
    time: str | None = None
    series: str | None = None
    period: Period | None = None
    since: Time | None = None
    until: Time | None = None
    box: Box | None = None
    select: Select | None = None
    mask: Annotated[str | None, BeforeValidator(path_as_text)] = None
    beside: Annotated[dict[str, Any] | None, PlainValidator(_check_beside)] = None
    hours: Hours | None = None
    reduce: Literal["cells", "mean"] = "cells"
    fill: Literal["kriging"] | None = None
    neighbours: Annotated[int, Field(ge=1, le=100)] | None = None
    cases: CasesFile | None = None
    joint: bool | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if sum(origin is not None for origin in (self.path, self.cube, self.example, self.values)) != 1:
            raise InputError(
                'give exactly one of `path`, `cube`, `example` and (from Python) `values`: path = "data.csv".'
            )
        if self.hours and self.cube is None:
            raise InputError("`hours` chooses among the files of an ISCCP `cube`. Remove it.")
        if not self.every and (self.aggregate or self.complete is not None):
            raise InputError('`aggregate` and `complete` belong to `every`. Add one: every = "month".')
        if self.neighbours and not self.fill:
            raise InputError('`neighbours` belongs to the filling of gaps. Add fill = "kriging".')
        if self.joint and len(self.variables or ()) != 2:
            raise InputError('`joint` needs exactly two `variables`, as in variables = ["so2", "nox"].')
        if self.joint and self.fill:
            raise InputError("the gaps of a pair cannot be filled. Remove `fill` or `joint`.")
        return self

    @property
    def _neighbours(self) -> int | None:
        return (self.neighbours or 6) if self.fill else None

    def _request(self) -> Request:
        mean, fill = self.reduce == "mean", self.fill is not None
        request = Request(self.variables, self.time, self.series, self.box, mean, self.hours, fill, table=self)
        span = {"since": self.since, "until": self.until, "bounded": self.since is not None or self.until is not None}
        return replace(request, select=self.select, mask=self.mask, **span)  # type: ignore[arg-type]

    def _regressors(self, names: tuple[str, ...], cubes: Cubes | None) -> dict[str, Panel]:
        """Regressors continue past `until`, and are never filled, since that would look past an origin."""
        request = replace(self._request(), variables=names, fill=False, beside=True, since=None, until=None)
        return panels(self._read(request, cubes), request, cubes.by_cell if cubes else None)

    def _panels(self, cubes: Cubes | None = None, *, single: bool = False) -> dict[str, Panel]:
        if self.beside:
            raise InputError("`beside` is for analyses. Join the data in one, and give its name as the `cube`.")
        request = replace(self._request(), single=single)
        return panels(self._read(request, cubes), request, cubes.by_cell if cubes else None)

    def _read(self, request: Request, cubes: Cubes | None) -> dict[str, Any]:
        if self.cube is None:
            return read(request, paths=as_tuple(self.path or ()), example=self.example, values=self.values)
        from coverlab.readers import cube

        assert cubes is not None
        request.require_no_table()
        return cube.grids(cubes(self.cube), request)


def as_data(given: Any) -> Data:
    if isinstance(given, Data):
        return given
    if isinstance(given, dict):
        return Data(**given)
    return Data(path=given) if isinstance(given, str | os.PathLike) else Data(values=given)
