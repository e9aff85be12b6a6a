"""A forecast study's limits, as a table or by place and time."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.results import maps
from coverlab.results.base import Results
from coverlab_workers.data.panel import Panel

_LONG_NAMES = {
    "point": "point forecast",
    "lower": "lower limit of the prediction interval",
    "upper": "upper limit of the prediction interval",
    "probability": "probability of exceeding the threshold",
    "filled": "number of values in the series that were filled by kriging",
    "level": "nominal coverage",
    "horizon": "time steps after the last of the data",
}


class ForecastResults(Results):
    main_view, advice = "forecasts", "Read the view forecasts, or run a backtest to score the methods."
    headlines = ("source", "series", "method", "time", "horizon", "level", "point", "lower", "upper", "probability")
    most_lines = 120

    def summary(self) -> pd.DataFrame:
        return self.rows()

    def forecasts(self) -> pd.DataFrame:
        return self.rows()

    def dataset(self, what: str) -> xr.Dataset:
        return self.by_cell(maps.panels_of(self)) if what == "results" else super().dataset(what)

    def by_cell(self, panels: dict[str, Panel]) -> xr.Dataset:
        """By time if all series end together, and otherwise by horizon."""
        frame = self.rows()
        frame = frame[frame["source"].isin(panels)]
        dataset = maps.by_location(self, frame.drop(columns=["time", "filled"]), ["level", "horizon"], panels)
        first_rows = frame.groupby(["source", "method", "series"]).head(1)
        dataset["filled"] = maps.by_location(self, first_rows, [], panels)["filled"]
        times: dict[str, Any] = {}
        for panel in panels.values():
            ahead = (np.unique(panel.firsts + np.diff(panel.offsets) - 1)[:, None] + dataset["horizon"].values).ravel()
            times |= dict(zip(panel.axis.labels(ahead), panel.axis.times(ahead), strict=True))
        if len(times) == dataset.sizes["horizon"]:
            dataset = dataset.assign_coords(time=("horizon", list(times.values()))).swap_dims(horizon="time")
        else:
            keys = ["source", "horizon", *(["series"] if "series" in dataset.dims else [])]
            dated = frame.groupby(keys)["time"].first().map(times).to_xarray()
            dataset.coords["time"] = dated.reindex({key: dataset[key].values for key in keys})
        if dataset["time"].dtype.kind in "MO":
            dataset["time"].attrs["standard_name"] = "time"
        for name, meaning in _LONG_NAMES.items():
            if name in dataset.variables:
                dataset[name].attrs["long_name"] = meaning
        if len(units := {panel.units for panel in panels.values()}) == 1 and None not in units:
            for name in ("point", "lower", "upper"):
                dataset[name].attrs["units"] = next(iter(units))
        elif any(units):
            dataset.coords["source_units"] = ("source", [panels[name].units or "" for name in dataset["source"].values])
        return dataset.assign_attrs(Conventions="CF-1.10")
