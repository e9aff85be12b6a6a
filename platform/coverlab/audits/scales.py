"""The scale on which forecasts are scored, and the series whose scales differ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from coverlab.readers.forecasts import Forecasts, names
from coverlab.readers.forecasts.model import how_many
from coverlab_workers.errors import InputError, listed, note
from coverlab_workers.judge import weighted_interval_score

# Series whose scores differ by more than this factor are of different scales.
_SCALES = 10
# A column of targets that has more values than this names series, and not kinds of them.
_MOST_TARGETS = 6
# Counts are negative only now and then, where a correction was booked.
_MOST_NEGATIVE = 0.05


def target_columns(found: Forecasts) -> list[str]:
    """Give the columns that tell a few kinds of target apart, such as cases and deaths. Each kind has its own units.

    So has each `scale`, where scoringutils has appended the forecasts' logs to them.
    """
    targets = [name for name in found.series if names.find(f"{names.TARGET} scale", [name])]
    return [name for name in targets if 1 < found.keys[name].nunique() <= _MOST_TARGETS]


def on_log_scale(found: Forecasts) -> Forecasts:
    """Take log(1 + value) of the forecasts and of what was observed."""
    undefined = found.observed <= -1
    too_low = np.fmin.reduce(found.quantiles) <= -1
    if found.samples is not None:
        too_low |= found.samples[0] <= -1
    negative = found.observed < 0
    if (undefined | too_low).any() and negative.sum() > _MOST_NEGATIVE * np.isfinite(found.observed).sum():
        raise InputError(
            f"scale: log(1 + value) needs values above -1, and {how_many(negative, 'has', 'have')} a negative observed "
            f"value: {found.name(negative)}. Leave out --scale, or keep only counts and amounts with --where."
        )
    if too_low.any():
        note(
            f"{how_many(too_low, 'reaches', 'reach')} -1 or less, where log(1 + value) is not defined, so their "
            f"negative limits and samples count as 0: {found.name(too_low)}."
        )
    if undefined.any():
        note(
            f"{how_many(undefined, 'has', 'have')} an observed value of -1 or less, and so no score on the log scale: "
            f"{found.name(undefined)}."
        )
    least = np.where(too_low, 0, -np.inf)
    return replace(
        found,
        quantiles=np.log1p(np.maximum(found.quantiles, least)),
        samples=None if found.samples is None else np.log1p(np.maximum(found.samples, least)),
        point=np.log1p(np.where(found.point > -1, found.point, np.nan)),
        observed=np.log1p(np.where(undefined, np.nan, found.observed)),
    )


def note_scales(found: Forecasts, by: Sequence[str], *, is_log: bool) -> None:
    """Say so if the groups `by` pool series whose scores are of very different sizes."""
    found = found.take(np.arange(0, len(found), max(1, len(found) // 50_000) | 1))
    losses = pd.Series(weighted_interval_score(found.probabilities, found.quantiles, found.observed))
    spans = {}
    for name in (each for each in found.series if each not in by):
        means = losses.groupby([found.keys[each] for each in (*by, name)], observed=True).agg(["mean", "size"])
        # A mean of one or two scores differs from the next by chance alone.
        sizes = means.loc[(means["size"] >= min(5, means["size"].max())) & (means["mean"] > 0), "mean"]
        within = sizes.groupby(list(by), observed=True) if by else sizes.groupby(np.zeros(len(sizes)))
        if name != "row" and (span := (within.max() / within.min()).max()) > _SCALES:
            spans[name] = span
    if spans:
        name = max(spans, key=spans.__getitem__)
        suits_log = not is_log and np.mean(found.observed < 0) <= _MOST_NEGATIVE
        note(
            f"the scales differ by {listed(list(spans), 3)}, up to {spans[name]:,.0f}-fold. So the largest series "
            f"rule any length or score that pools them, as the summary's do. To keep them apart, add --by {name}."
            + " To weigh them more evenly, add --scale log."
            * bool(suits_log)
        )
