"""Whether each share keeps its level, allowing for Monte Carlo error and for how many are judged at once."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from coverlab.report.base import Report
from coverlab.results.proportions import proportion_limits
from coverlab_workers.engine.summaries import Design

KEEPS, SHORT, UNCLEAR = "keeps", "short", "unclear"
# The chance that any of a report's confidence intervals misses, and the share of a level's misses that is tolerated.
RISK, TOLERANCE = 0.05, 0.2


def planned(report: Report) -> pd.Series:
    """How many settings each method will have. A setting is a source, n, horizon, target and level."""
    counts = dict.fromkeys(report.types, 0)
    for scenario in report.scenarios.values():
        counts[scenario.method] += report.settings(scenario)
    return pd.Series(counts)


def at_once(report: Report) -> int:
    """How many shares are judged together."""
    return max(planned(report).sum(), report.scores.filter(["coverage", "rejection_rate"]).notna().to_numpy().sum())


def judged(report: Report, measure: str) -> pd.DataFrame:
    """The rows that have that measure, with `share` (for a test, of acceptances), `low`, `high` and `verdict`.

    With `times` as many replicates, the limits would be as narrow as the tolerance.
    """
    scores = report.scores
    known = scores[measure].notna() if measure in scores else pd.Series(False, scores.index)
    if not known.any():
        return scores.iloc[:0].assign(share=0.0, low=0.0, high=0.0, verdict="")
    frame, count = scores[known], at_once(report)
    frame = frame.assign(replicates=frame.get(f"{measure}_replicates", frame["replicates"]))
    designs = [(Design(**report.scenario(row).design), row) for row in frame.to_dict("records")]
    clusters = np.array([design.clusters(row["replicates"], row.get("horizon", 1)) for design, row in designs])
    futures = report.record["specification"].get("futures", 1)
    share = frame[measure].to_numpy(float) if measure == "coverage" else 1 - frame[measure].to_numpy(float)
    error, trials = frame[f"{measure}_mcse"].to_numpy(float), frame["replicates"].to_numpy(float) * futures
    found = judge(share, error, frame["level"].to_numpy(float), clusters, trials, count)
    times = (ndtri(RISK / 2 / count) * error / (TOLERANCE * (1 - frame["level"]))) ** 2
    return frame.assign(share=share, times=times, **found._asdict())


class Judgement(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    verdict: np.ndarray


def judge(
    share: np.ndarray,
    error: np.ndarray,
    level: np.ndarray,
    clusters: np.ndarray,
    trials: np.ndarray,
    count: int,
    fewest: Any = 0,
) -> Judgement:
    """The limits hold for `count` shares together (Bonferroni). Few clusters widen them, as they do Student's.

    A share is known to be as good as one of `fewest` independent trials, whatever its error.
    """
    tail, share = RISK / 2 / count, np.clip(share, 0, 1)
    with np.errstate(all="ignore"):
        # Where all the clusters agree, nothing shows how misses would gather, so each counts as one trial.
        effective = np.where(error > 1e-12, np.minimum(trials, share * (1 - share) / error**2), clusters)
        effective = effective * (ndtri(tail) / stdtrit(clusters - 1, tail)) ** 2
    effective = np.fmax(np.where(np.isfinite(error), effective, 0), fewest)
    known = effective > 0
    low, high = proportion_limits(share, np.where(known, effective, 1), tail)
    low, high, floor = np.where(known, low, np.nan), np.where(known, high, np.nan), level - TOLERANCE * (1 - level)
    return Judgement(low, high, np.select([low >= floor, (high < level) & (share < floor)], [KEEPS, SHORT], UNCLEAR))


def by_method(report: Report, rows: pd.DataFrame) -> pd.DataFrame:
    """A method keeps its level if it does so in every setting, and falls short if it does so in any."""
    counts = pd.crosstab(rows["method"], rows["verdict"]).reindex(rows["method"].unique(), columns=[KEEPS, SHORT])
    table = counts.fillna(0).astype(int).assign(settings=planned(report))
    table[UNCLEAR] = table["settings"] - table[KEEPS] - table[SHORT]
    table["verdict"] = np.select([table[SHORT] > 0, table[UNCLEAR] > 0], [SHORT, UNCLEAR], KEEPS)
    return table[["verdict", "settings", KEEPS, SHORT, UNCLEAR]].rename_axis(index="method", columns=None)


def lengths(report: Report, rows: pd.DataFrame, methods: list[str]) -> pd.DataFrame:
    """Shortest first: each one's `ratio` to the shortest over the settings that all have, and whether that is `sure`.

    The ratio is a geometric mean. Its error is the largest that any correlation within a condition could give.
    """
    keys = [key for key in ("source", "n", "horizon", "target", "level") if key in rows and rows[key].notna().all()]
    rows = rows[rows["method"].isin(methods) & (rows[report.size] > 0)]
    rows = rows.assign(log=np.log(rows[report.size]), error=rows[f"{report.size}_mcse"] / rows[report.size])
    logs = rows.pivot(index=keys, columns="method", values="log").reindex(columns=methods).dropna()
    if logs.empty:
        return pd.DataFrame({"ratio": [], "sure": []})
    errors = rows.pivot(index=keys, columns="method", values="error").loc[logs.index, methods]
    means = logs.mean().sort_values(kind="stable")
    summed = errors.fillna(np.inf).add(errors[means.index[0]].fillna(np.inf), axis=0)
    if not report.independent_sources:
        error = summed.mean()
    else:
        by_condition = summed.groupby([key for key in keys if key in ("source", "n")]).sum()
        error = np.sqrt((by_condition**2).sum()) / len(summed)
    gaps = means - means.iloc[0]
    pairs = len(methods) * (len(methods) - 1)
    return pd.DataFrame({"ratio": np.exp(gaps), "sure": gaps > -ndtri(RISK / pairs) * error[gaps.index]})
