"""Removing from each cell what some other series explain."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.geography import check_box
from coverlab_workers.errors import InputError, SomeFailed
from coverlab_workers.spec import as_tuple, path_as_text
from coverlab_workers.steps.base import CellStep, Tile, Variable


class RegressOut(CellStep):
    """Each cell's residuals from least squares on a constant and some series. Give a `path`, a `box` or both.

    Any real change that moves with those series is removed too. A time at which one is missing becomes a gap.

    Parameters
    ----------
    path : str or path, optional
        A table of series, with the same time step as the data.
    variables : str or list of str, optional
        The table's columns to use. By default all that are numeric.
    options : dict, optional
        Keys of `Data` for reading the table, as in {"every": "month"}.
    box : (south, north, west, east), optional
        Use the area-weighted mean, over this region, of the variable's own standardised anomalies.

    References
    ----------
    Norris, J. R. and Evan, A. T. (2015). Empirical removal of artifacts from the ISCCP and PATMOS-x satellite cloud
    records. Journal of Atmospheric and Oceanic Technology 32, 691-702.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.RegressOut(box=[-60, 60, -180, 180])
    """

    type = "regress-out"
    # The series themselves are part of the key.
    not_in_identity = ("path", "variables", "options")

    path: Annotated[str | None, BeforeValidator(path_as_text)] = None
    variables: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(as_tuple)] | None = None
    options: dict[str, JsonValue] | None = None
    box: Annotated[tuple[float, ...], AfterValidator(check_box)] | None = None

    @model_validator(mode="after")
    def _has_series(self) -> Self:
        if not self.path and (not self.box or self.variables or self.options):
            raise InputError("give the `path` of a table of series, or else only a `box`.")
        return self

    def describe(self, given: Variable) -> Variable:
        given.calendar_times()  # raises an error unless it has dates
        return replace(given, long_name=f"residual of {given.long_name}")

    def apply(self, tile: Tile) -> Floats:
        series = np.vstack(tile.beside)
        present = ~np.isnan(tile.values) & ~np.isnan(series).any(axis=0)
        counts = present.sum(axis=1, keepdims=True)
        if (rows := np.flatnonzero((counts[:, 0] <= len(series) + 1) & ~np.isnan(tile.values).all(axis=1))).size:
            raise SomeFailed(dict.fromkeys(rows.tolist(), "the cell has too few values at the times of the series"))

        def centred(values: Floats) -> Floats:
            own = np.where(present, values, 0)
            return np.where(present, own - ratio(own.sum(axis=1, keepdims=True), counts), 0)

        # Each cell has its own gaps, so its own equations. A matrix product would make its bits depend on the tile.
        y, x = centred(tile.values), [centred((each - np.nanmean(each)) / np.nanstd(each)) for each in series]
        gram = np.array([[(a * b).sum(axis=1) for a in x] for b in x]).transpose(2, 0, 1)
        gram[np.abs(gram) < 1e-18] = 0  # a series may be constant over a cell's times
        moments = np.array([(a * y).sum(axis=1) for a in x]).T
        coefficients = (np.linalg.pinv(gram, 1e-12, hermitian=True) * moments[:, None]).sum(axis=2)
        return np.where(present, y - sum(each * coefficients[:, [j]] for j, each in enumerate(x)), np.nan)
