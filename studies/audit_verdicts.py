"""Synthetic forecasts of random walks whose true coverage is known, and what an audit says of them."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

import coverlab as cl


def walks(rng: np.random.Generator, origins: int, horizon: int, series: int, shared: float, covers: float) -> cl.Sample:
    """Every step is an origin, so horizons overlap. `shared` is the part of a shock's variance that all series have.

    The two models are equally good: each sees the last value through noise of its own.
    """
    size = (origins + horizon, series)
    paths = (shared**0.5 * rng.normal(size=(size[0], 1)) + (1 - shared) ** 0.5 * rng.normal(size=size)).cumsum(axis=0)
    origin, step, which = np.mgrid[:origins, 1 : horizon + 1, :series].reshape(3, -1)
    frame = pd.DataFrame({"unique_id": which, "ds": origin + step, "cutoff": origin, "y": paths[origin + step, which]})
    half = ndtri((1 + covers) / 2) * np.sqrt(step + 0.25)
    for model in "ab":
        point = (paths + 0.5 * rng.normal(size=size))[origin, which]
        frame[f"{model}-lo-95"], frame[f"{model}-hi-95"] = point - half, point + half
    return cl.Sample(frame, truth={"coverage": covers})


def audit(data: pd.DataFrame) -> dict[str, cl.Estimate | bool]:
    found = cl.audit(data)
    table = found.summary()
    return {
        "coverage": cl.Estimate(table["coverage"][0], se=table["coverage_mcse"][0]),
        "says_short": bool((table["verdict"] == "short").any()),
        "says_keeps": bool((table["verdict"] == "keeps").any()),
        "tells_them_apart": bool(found.compare("a", "b")["p_value"][0] < 0.05),
    }
