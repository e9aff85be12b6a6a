"""A study's results as the judge takes them, and each method's verdict."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from coverlab.report.base import Report
from coverlab_workers.engine.summaries import Design
from coverlab_workers.judge import KEEPS, RISK, SHORT, TOLERANCE, UNCLEAR, judge

# Of the misses that a level claims, this part is far too few.
_FEW_MISSES = 1 / 4


def planned(report: Report) -> pd.Series:
    """How many settings each method will have. A setting is a source, n, horizon, target and level."""
    counts = dict.fromkeys(report.types, 0)
    for scenario in report.scenarios.values():
        counts[scenario.method] += report.settings(scenario)
    return pd.Series(counts)


def at_once(report: Report) -> int:
    """How many shares are judged together. A power is not judged."""
    scores = report.scores
    powers = (scores["null_holds"] == 0).sum() if "null_holds" in scores else 0
    return max(
        planned(report).sum(), scores.filter(["coverage", "rejection_rate"]).notna().to_numpy().sum() - powers, 1
    )


def judged(report: Report, measure: str) -> pd.DataFrame:
    """The rows that have that measure, with `share` (for a test, of acceptances) and the fields of its `Judgement`.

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
    found = judge(share, error, frame["level"].to_numpy(float), trials=trials, clusters=clusters, count=count)
    times = (ndtri(RISK / 2 / count) * error / (TOLERANCE * (1 - frame["level"]))) ** 2
    # A method is not praised in silence for a coverage that is far too high, though its limits may not show that yet.
    is_far_above = (found.verdict == KEEPS) & (1 - share <= _FEW_MISSES * (1 - frame["level"]))
    return frame.assign(share=share, times=times, **found._asdict() | {"wide": found.wide | is_far_above})


def by_method(rows: pd.DataFrame, settings: pd.Series) -> pd.DataFrame:
    """A method keeps its level if it does so in all its `settings`, and falls short if it does so in any."""
    counts = pd.crosstab(rows["method"], rows["verdict"]).reindex(rows["method"].unique(), columns=[KEEPS, SHORT])
    table = counts.fillna(0).astype(int).assign(settings=settings)
    table[UNCLEAR] = table["settings"] - table[KEEPS] - table[SHORT]
    table["verdict"] = np.select([table[SHORT] > 0, table[UNCLEAR] > 0], [SHORT, UNCLEAR], KEEPS)
    return table[["verdict", "settings", KEEPS, SHORT, UNCLEAR]].rename_axis(index="method", columns=None)


def setting_keys(rows: pd.DataFrame) -> list[str]:
    """Give the columns that tell one setting from another."""
    return [key for key in ("source", "n", "horizon", "target", "level") if key in rows and rows[key].notna().all()]
