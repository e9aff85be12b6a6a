"""What a method for two series returns: an ellipse for each horizon and level."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, SeriesError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False)
class Regions:
    """Joint prediction regions for two series. Each is an ellipse, in the logarithms if `log` is true.

    Attributes
    ----------
    centre, scale : ndarray of shape (horizon, 2)
    correlation : ndarray of shape (horizon,)
    radius : ndarray of shape (horizon, len(levels))
        A pair is inside if its Mahalanobis distance from the centre, by those scales and that correlation, is no more.
    levels : ndarray
    log : bool
    names : tuple of str
    details : mapping
    times : pandas.Index or None
    """

    centre: Floats
    scale: Floats
    correlation: Floats
    radius: Floats
    levels: Floats
    log: bool = False
    names: tuple[str, ...] = ("first", "second")
    details: Mapping[str, Any] = field(default_factory=dict)
    times: pd.Index | None = field(default=None, repr=False)

    @classmethod
    def of_paths(cls, paths: Floats, levels: Floats, **details: Any) -> Regions:
        """The ellipses that would hold one more path at each level. `paths` is by resample, step and series.

        Their shape is the covariance of all but the outermost 2%, since a few wild refits could decide that of all.
        """
        reach = np.abs(paths - np.median(paths, axis=0))
        with np.errstate(all="ignore"):
            reach = (reach / np.quantile(reach, 0.9, axis=0)).max(axis=2, keepdims=True)
            kept = ~(reach > np.quantile(reach, 0.98, axis=0))
            centre, scale = paths.mean(axis=0, where=kept), paths.std(axis=0, where=kept)
            standard = (paths - centre) / scale
        correlation = np.mean(standard[..., 0] * standard[..., 1], axis=0, where=kept[..., 0])
        if not (np.abs(correlation) < 1 - 1e-10).all():
            raise SeriesError("the errors of the two series lie on one line, so a region would have no area")
        radius = np.quantile(distances(standard, correlation), levels, axis=0, method="weibull").T
        return cls(centre=centre, scale=scale, correlation=correlation, radius=radius, levels=levels, details=details)

    @property
    def point(self) -> Floats:
        """The centre in the units of the series, by horizon and series."""
        return np.exp(self.centre) if self.log else self.centre

    @property
    def area(self) -> Floats:
        """By horizon and level, in the units of the first series times those of the second."""
        from scipy.special import i1

        (a, b), rho = self.scale.T[:, :, None], self.correlation[:, None]
        area = math.pi * self.radius**2 * a * b * np.sqrt(1 - rho**2)
        if not self.log:
            return area
        # The mean of the Jacobian, exp(u + v), over the ellipse.
        reach = self.radius * np.sqrt(a * a + 2 * rho * a * b + b * b)
        with np.errstate(over="ignore"):
            return area * np.exp(self.centre.sum(axis=1, keepdims=True)) * 2 * i1(reach) / reach

    def contains(self, values: Any) -> Any:
        """Whether pairs are inside, by horizon and level. The last two axes of `values` are the step and the series."""
        if (values := np.asarray(values, float)).shape[-2:] != self.centre.shape:
            raise InputError(f"values: give a row of two for each step, {self.centre.shape}, not {values.shape}.")
        with np.errstate(all="ignore"):
            standard = ((np.log(values) if self.log else values) - self.centre) / self.scale
            return distances(standard, self.correlation)[..., None] <= self.radius

    def outlines(self, points: int = 100) -> Floats:
        """Points along the edge of each region, by horizon, level, point and series."""
        angles = np.linspace(0, 2 * math.pi, points)
        unit = np.stack(np.broadcast_arrays(np.cos(angles), np.cos(angles - np.arccos(self.correlation)[:, None])), -1)
        found = self.centre[:, None, None] + self.radius[..., None, None] * (self.scale[:, None] * unit)[:, None]
        return np.exp(found) if self.log else found

    def to_frame(self) -> pd.DataFrame:
        """A row for each horizon and level: each series' point forecast and range, their `correlation`, the `area`."""
        import pandas as pd

        horizon, count = self.radius.shape
        columns = {"horizon": np.arange(1, horizon + 1).repeat(count), "level": np.tile(self.levels, horizon)}
        for name, centre, scale in zip(self.names, self.centre.T, self.scale.T, strict=True):
            for end, sign in (("", 0), ("_lower", -1), ("_upper", 1)):
                values = (centre[:, None] + sign * scale[:, None] * self.radius).ravel()
                columns[name + end] = np.exp(values) if self.log else values
        columns |= {"correlation": self.correlation.repeat(count), "area": self.area.ravel()}
        return pd.DataFrame(columns if self.times is None else {"time": self.times.repeat(count), **columns})


def distances(standard: Floats, correlation: Any) -> Floats:
    """The Mahalanobis distances of standardised pairs, which lie along the last axis."""
    a, b = standard[..., 0], standard[..., 1]
    return np.sqrt(a * a + np.square(b - correlation * a) / (1 - np.square(correlation)))
