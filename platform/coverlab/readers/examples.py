"""The data that need no file."""

from typing import Any

import numpy as np
import pandas as pd

from coverlab_workers.errors import note


def _elnino() -> pd.Series:
    from statsmodels.datasets import elnino

    years = elnino.load_pandas().data.set_index("YEAR")
    times = pd.date_range(f"{years.index[0]:.0f}-01", periods=years.size, freq="MS")
    return pd.Series(years.to_numpy().ravel(), times, name="temperature")


def _synthetic_clouds() -> Any:
    """A seasonal cycle, autocorrelated noise, and a trend that rises in one region and falls in another."""
    import xarray as xr
    from scipy.signal import lfilter

    note("the example holds synthetic values.")
    lats, lons, months = np.arange(-27.5, 45, 5), np.arange(-117.5, -30, 5), np.arange(240)[:, None, None]
    y, x = np.meshgrid(lats, lons, indexing="ij")
    a_decade = sum(
        size * np.exp(-((y - lat) ** 2 + (x - lon) ** 2) / 250) for lat, lon, size in ((20, -70, 4), (-10, -100, -4))
    )
    noise = lfilter([2], [1, -0.5], np.random.default_rng(0).normal(size=(260, *y.shape)), axis=0)[20:]
    cloud = 55 + 10 * np.cos(y / 9) + y / 4 * np.cos(np.pi * months / 6) + a_decade * months / 120 + noise
    axes = {"time": pd.date_range("1990-01", periods=240, freq="MS"), "lat": lats, "lon": lons}
    return xr.Dataset(
        {"cloud": (list(axes), cloud.round(1), {"units": "%", "long_name": "synthetic cloud amount"})}, axes
    )


EXAMPLES = {"elnino": _elnino, "synthetic-clouds": _synthetic_clouds}
