import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from coverlab.readers import forecasts
from coverlab.readers.request import TableOptions

PROBABILITIES = [0.05, 0.25, 0.5, 0.75, 0.95]


def long_table(seed=0, origins=30, horizon=3, ids=("01", "1", "Total"), widths=None):
    """Synthetic forecasts of random walks, as scoringutils has them."""
    rng, widths = np.random.default_rng(seed), widths or {"good": 1.0, "narrow": 0.5}
    walks, weeks = (
        rng.normal(size=(origins + horizon, len(ids))).cumsum(axis=0),
        pd.date_range("2023-01-07", periods=origins + horizon, freq="7D"),
    )
    model, which, origin, step, p = np.mgrid[: len(widths), : len(ids), :origins, 1 : horizon + 1, :5].reshape(5, -1)
    spread = np.array(list(widths.values()))[model] * ndtri(PROBABILITIES)[p] * np.sqrt(step)
    return pd.DataFrame(
        {
            "model": np.array(list(widths))[model],
            "location": np.array(ids)[which],
            "forecast_date": weeks[origin],
            "target_end_date": weeks[origin + step],
            "horizon": step,
            "quantile_level": np.array(PROBABILITIES)[p],
            "predicted": (walks[origin, which] + spread).round(5),
            "observed": walks[origin + step, which].round(5),
        }
    )


SMALL = long_table(origins=4, horizon=2, ids=("01", "02", "US"))


def saved(frame, name="forecasts.csv", **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    if name.endswith("parquet"):
        frame.to_parquet(name)
    elif name.endswith("arrow"):
        frame.reset_index(drop=True).to_feather(name)
    elif name.endswith("xlsx"):
        frame.to_excel(name, index=False)
    else:
        frame.to_csv(name, **{"index": False} | options)
    return name


def read(given, truth=None, level=None, columns=None, **options):
    """The forecasts, and all notes as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = forecasts.read(given, truth, level, TableOptions(**options), columns=columns)
    return found, " ".join(str(each.message) for each in caught)


def assert_same(found, long=SMALL):
    """They have the models, times, quantiles and observed values of that long table."""
    wide = wide_table(long)
    times = [found.keys[name].astype("datetime64[ns]") for name in (found.origin, found.time)]
    ours = zip(found.keys["model"], *times, found.observed, *found.quantiles, strict=True)
    theirs = wide[["model", "forecast_date", "target_end_date", "observed", *PROBABILITIES]]
    assert found.probabilities.tolist() == PROBABILITIES
    assert sorted(ours) == sorted(theirs.itertuples(index=False, name=None))


def wide_table(long):
    """A column for each quantile."""
    keys = [name for name in long if name not in ("quantile_level", "predicted")]
    return long.pivot(index=keys, columns="quantile_level", values="predicted").reset_index().rename_axis(columns=None)


def by_hand(long):
    """The summary at 90% by the textbook's formulas (Bracher and others 2021)."""
    wide = wide_table(long)
    y, lower, upper = wide["observed"], wide[0.05], wide[0.95]

    def score(lower, upper, alpha):
        return upper - lower + 2 / alpha * ((lower - y).clip(lower=0) + (y - upper).clip(lower=0))

    wis = (abs(y - wide[0.5]) / 2 + 0.05 * score(lower, upper, 0.1) + 0.25 * score(wide[0.25], wide[0.75], 0.5)) / 2.5
    columns = {"coverage": y.between(lower, upper), "below": y < lower, "above": y > upper, "length": upper - lower}
    columns |= {"interval_score": score(lower, upper, 0.1), "wis": wis}
    columns["dispersion"] = (0.05 * (upper - lower) + 0.25 * (wide[0.75] - wide[0.25])) / 2.5
    over = [(wide[p] - y).clip(lower=0) for p in (0.05, 0.25, 0.5)]
    columns["overprediction"] = (over[0] + over[1] + over[2] / 2) / 2.5
    return pd.DataFrame(columns).groupby(wide["model"]).mean()
