"""What an audit found, in plain words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from coverlab.audits.comparisons import Pairs
from coverlab.report.answer import LISTED, Statement, counted, share
from coverlab.report.style import percent
from coverlab.report.verdicts import KEEPS, RISK, SHORT, TOLERANCE, UNCLEAR, judge
from coverlab.results.rounding import significant
from coverlab_workers.errors import listed

_BASES = {
    "series": "The origins are too few to show how much a shock moves all the series at once. So the errors take the "
    "series to be independent, and the verdicts hold for these dates alone.",
    "forecasts": "The forecasts have no times, so the errors take them to be independent.",
}


def headline_levels(table: pd.DataFrame) -> list[float]:
    """Of many levels, the three that are nearest to 95%, 80% and 50%. Judging more would blunt each verdict."""
    levels = table["level"].unique()
    return list(dict.fromkeys([*(min(levels, key=lambda x: abs(x - aim)) for aim in (0.95, 0.8, 0.5)), *levels]))[:3]


def judged(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that get a verdict, with it and with the limits `low` and `high` on which it rests."""
    chosen = [own[own["level"].isin(headline_levels(own))] for _, own in table.groupby("model", sort=False)]
    rows = pd.concat(chosen)
    numbers = (rows[name].to_numpy(float) for name in ("coverage", "coverage_mcse", "level", "clusters", "trials"))
    return rows.assign(**judge(*numbers, len(rows), rows["fewest"].to_numpy(float))._asdict())  # type: ignore[call-arg]


def statements(
    table: pd.DataFrame, by: Sequence[str], pairs: Pairs, horizons: pd.DataFrame | None
) -> Iterator[Statement]:
    """`table` is the summary by those columns, and `horizons` the one by horizon."""
    rows = judged(table)
    skill = np.exp(
        np.log(table.drop_duplicates(["model", *by]).set_index("model")["relative_skill"]).groupby("model").mean()
    )
    models = skill.sort_values(kind="stable").index.tolist()
    own = {model: _calibration(model, rows[rows["model"] == model], by) for model in models}
    if skill.notna().any():
        yield from _best(table, by, pairs, skill.dropna().sort_values(kind="stable"), own)
    elif len(models) > 1:
        yield Statement("note", "No comparison", "No two models share a forecast, so they cannot be compared.")
    for model in models[: 2 * LISTED]:
        drift = "" if horizons is None else _drift(horizons[horizons["model"] == model])
        yield own[model]._replace(text=own[model].text + drift)
    for tag in dict.fromkeys(own[model].tag for model in models[2 * LISTED :]):
        rest = [model for model in models[2 * LISTED :] if own[model].tag == tag]
        yield own[rest[0]]._replace(text=f"Likewise {counted(len(rest), 'other')}: {listed(rest, LISTED)}.")
    yield from (Statement("note", "Errors", _BASES[basis]) for basis in _BASES if (rows["basis"] == basis).any())


def place(row: Any, by: Sequence[str]) -> str:
    """Such as "Cases", or "horizon 2"."""
    texts = [str(row[key]).removesuffix(" 00:00:00") for key in by]
    return ", ".join(x if x[:1].isalpha() else f"{key} {x}" for key, x in zip(by, texts, strict=True))


def _for(row: Any, by: Sequence[str]) -> str:
    return f" for {place(row, by)}" if by else ""


def _covered(row: Any) -> str:
    return share(row["coverage"], row["coverage_mcse"])


def _intervals(row: Any) -> str:
    return f"{percent(row['level'])} " + ("intervals" if row["side"] == "both" else f"{row['side']} limits")


def _calibration(model: str, rows: pd.DataFrame, by: Sequence[str]) -> Statement:
    main = rows[rows["level"] == headline_levels(rows)[0]]
    main = main[main["side"] == main["side"].iloc[0]]
    ends = [_covered(main.loc[at]) for at in (main["coverage"].idxmin(), main["coverage"].idxmax())]
    if len(main) <= 3:
        found = " and ".join(f"{_covered(row)} of the values{_for(row, by)}" for _, row in main.iterrows())
    else:
        found = f"from {ends[0]} to {ends[1]} of the values, by {' and '.join(by)}"
    allowed, gap = TOLERANCE * (1 - rows["level"]), rows["level"] - rows["coverage"]
    noise = np.fmax(rows["coverage_mcse"], np.sqrt(rows["level"] * (1 - rows["level"]) / rows["forecasts"]))

    def worst(which: pd.Series, sign: int, fault: str) -> str:
        row = rows.loc[(sign * gap / (1 - rows["level"]))[which].idxmax()]
        if row.name in main.index and len(main) <= 3:
            return f" {'Those' + _for(row, by) if len(main) > 1 else 'They'} {fault}"
        return f" Its {_intervals(row)}{_for(row, by)}, which held {_covered(row)}, {fault}"

    unsure = ", but there are too few independent forecasts to be sure."
    if (short := rows["verdict"] == SHORT).any():
        tone, tag, text = SHORT, "Too narrow", worst(short, 1, "fall short by more than chance can explain.")
    elif (rows["verdict"] == KEEPS).all():
        tone, tag, text = KEEPS, "Keeps its level", ""
    elif (doubtful := (gap > allowed) & (gap > 1.5 * noise)).any():
        tone, tag, text = UNCLEAR, "Doubtful", worst(doubtful, 1, f"look too narrow{unsure}")
    else:
        tone, tag, text = UNCLEAR, "Plausible", f" That agrees with its claims{unsure}"
        if (lowest := main["low"].min()) > 0.8 * main["level"].iloc[0]:
            text = f" That agrees with its claims, though the true share could be as low as {share(lowest, 0.001)}."
    if (over := (-gap > allowed) & (-gap > 2 * noise)).any():
        text = text if tag != "Plausible" else " It is not shown to fall short."
        text += worst(over, -1, "look wider than they need be.")
    return Statement(tone, tag, f"{model}: its {_intervals(main.iloc[0])} held {found}.{text}")


def _drift(rows: pd.DataFrame) -> str:
    rows = rows[rows["level"] == headline_levels(rows)[0]]
    first, last = rows.iloc[0], rows.iloc[-1]
    gap, horizon = first["coverage"] - last["coverage"], rows.columns[1]
    if not abs(gap) > max(3 * np.hypot(first["coverage_mcse"], last["coverage_mcse"]), 0.03):
        return ""
    return f" Coverage goes from {_covered(first)} at horizon {first[horizon]} to {_covered(last)} at {last[horizon]}."


def _best(
    table: pd.DataFrame, by: Sequence[str], pairs: Pairs, skill: pd.Series, own: dict[str, Statement]
) -> Iterator[Statement]:
    best, rivals = skill.index[0], skill.index[1 : LISTED + 1].tolist()
    text = f"{best} has the best weighted interval score, which rewards narrow intervals and penalises misses."
    sound = [model for model in skill.index if own[model].tone != SHORT]
    if not sound:
        text += " But every model's intervals are too narrow, so widen them first."
    elif sound[0] != best:
        text += f" But its intervals are too narrow. Widen them first, or use {sound[0]}, the best of the others."
    elif own[best].tag == "Doubtful":
        text += " It is the one to prefer, though its intervals may be too narrow."
    else:
        text += " It is the one to prefer."
    yield Statement("note", "Best model", text)

    groups = table.drop_duplicates(["model", *by])
    apart = list(by) if len(groups.drop_duplicates(list(by) or "level")) <= 3 else []
    compared = pd.concat({name: pairs.compare(name, best, apart, only_wis=True) for name in rivals}, names=["rival"])
    # The best was chosen by these same scores, so the test allows for every pair that might have been made.
    compared["sure"] = compared["p_value"].astype(float) < RISK / (
        len(skill) * (len(skill) - 1) / 2 * max(1, len(compared) / len(rivals))
    )
    for _, part in compared.groupby(apart, dropna=False) if apart else [("", compared)]:
        gaps = [
            f"{name} {_ratio(row['ratio'])}{'' if row['sure'] else '*'}"
            for (name, _), row in part.sort_values("ratio").iterrows()
        ]
        doubt = "" if part["sure"].all() else " A star marks a gap that could be chance."
        yield Statement(
            "note",
            "Scores",
            f"Beside {best}{_for(part.iloc[0], apart)}, on the same forecasts: {'; '.join(gaps)}.{doubt}",
        )


def _ratio(ratio: float) -> str:
    if ratio >= 2:
        return (
            f"scores {significant(ratio, 2)} times as badly" if ratio < 100 else f"scores {ratio:,.0f} times as badly"
        )
    return f"is {significant(100 * abs(ratio - 1), 2)}% {'worse' if ratio >= 1 else 'better'}"
