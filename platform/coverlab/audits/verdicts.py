"""Whether each model of an audit keeps its level, in plain words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from coverlab.audits.standings import place
from coverlab.report.answer import LISTED, Statement, share
from coverlab.report.style import percent
from coverlab_workers.errors import counted, listed
from coverlab_workers.judge import KEEPS, SHORT, UNCLEAR, in_words, judge

DOUBTFUL = "Doubtful"
_BASES = {
    "series": "The origins are too few to show how much a shock moves all the series at once. So the errors take the "
    "series to be independent, and the verdicts hold for these dates alone.",
    "forecasts": "The forecasts have no times, so the errors take them to be independent.",
}


def headline_levels(table: pd.DataFrame) -> list[float]:
    """Of many levels, the three that are nearest to 95%, 80% and 50%. Judging more would blunt each verdict."""
    levels = table["level"].unique()
    return list(dict.fromkeys([*(min(levels, key=lambda x: abs(x - aim)) for aim in (0.95, 0.8, 0.5)), *levels]))[:3]


def judged(table: pd.DataFrame, cuts: Sequence[str] = ()) -> pd.DataFrame:
    """Give the rows of a summary that get a verdict, with their `Judgement`. The user asked for the columns `cuts`."""
    chosen = [own[own["level"].isin(headline_levels(own))] for _, own in table.groupby("model", sort=False)]
    rows = pd.concat(chosen)
    judgement = judge(
        *(rows[name].to_numpy(float) for name in ("coverage", "coverage_mcse", "level")),
        trials=rows["trials"].to_numpy(float),
        clusters=rows["clusters"].to_numpy(float),
        fewest=rows["fewest"].to_numpy(float),
        count=len(rows),
        groups=len(rows.drop_duplicates(list(cuts))) if cuts else 1,
    )
    return rows.assign(**judgement._asdict())


def of_model(rows: pd.DataFrame, targets: Sequence[str], answered: str, horizons: pd.DataFrame | None) -> Statement:
    """Judge one model by its `judged` rows. `answered` says what it left out. `horizons` is its summary by those."""
    main = rows[rows["level"] == headline_levels(rows)[0]]
    main = main[main["side"] == main["side"].iloc[0]]
    held = " and ".join(f"{_covered(row)} of the values{_for(row, targets)}" for _, row in main.iterrows())
    text = f"{main['model'].iloc[0]}: its {_intervals(main.iloc[0])} held {held}."

    if (short := rows["verdict"] == SHORT).any():
        tone, tag, telling = SHORT, "Too narrow", rows[short]
    elif rows["doubtful"].any():
        tone, tag, telling = UNCLEAR, DOUBTFUL, rows[rows["doubtful"]]
    elif (unclear := rows["verdict"] == UNCLEAR).any():
        tone, tag, telling = UNCLEAR, "Too few to tell", rows[unclear]
    else:
        tone, tag, telling = KEEPS, "Keeps its level" + " where it answered" * bool(answered), rows
    worst = _worst(telling, main)
    text += _remark(worst, main, targets)
    if rows["wide"].any() and not worst["wide"]:
        text += _remark(_worst(rows[rows["wide"]], main), main, targets)
    if answered:
        text += f" It {answered}, and what it left out is not judged."
    return Statement(tone, tag, text + ("" if horizons is None else _drift(horizons)))


def of_models(statements: dict[str, Statement]) -> Iterator[Statement]:
    """Give the statements of the first models, and only the names of the others."""
    models = list(statements)
    yield from (statements[model] for model in models[: 2 * LISTED])
    for tag in dict.fromkeys(statements[model].tag for model in models[2 * LISTED :]):
        rest = [model for model in models[2 * LISTED :] if statements[model].tag == tag]
        yield statements[rest[0]]._replace(text=f"Likewise {counted(len(rest), 'other')}: {listed(rest, LISTED)}.")


def of_errors(rows: pd.DataFrame) -> Iterator[Statement]:
    """Say what the standard errors had to assume."""
    return (Statement("note", "Errors", text) for basis, text in _BASES.items() if (rows["basis"] == basis).any())


def of_groups(rows: pd.DataFrame, by: Sequence[str], models: Sequence[str]) -> Iterator[str]:
    """Say which models fall short in some of the groups that the user asked for."""
    short = rows[rows["verdict"] == SHORT]
    failing = [model for model in models if (short["model"] == model).any()]
    for model in failing[:LISTED]:
        own = short[short["model"] == model]
        count, total = (len(each.drop_duplicates(list(by))) for each in (own, rows[rows["model"] == model]))
        worst = _worst(own, own)
        yield (
            f"{model} falls short in {count:,} of its {counted(total, 'group')}. At worst, its "
            f"{_intervals(worst)}{_for(worst, by)} held {_covered(worst)}."
        )
    if rest := failing[LISTED:]:
        yield f"Likewise {counted(len(rest), 'other')}: {listed(rest, LISTED)}."


def _for(row: Any, by: Sequence[str]) -> str:
    return f" for {place(row, by)}" if by else ""


def _covered(row: Any) -> str:
    return share(row["coverage"], row["coverage_mcse"])


def _intervals(row: Any) -> str:
    return f"{percent(row['level'])} " + ("intervals" if row["side"] == "both" else f"{row['side']} limits")


def _worst(rows: pd.DataFrame, main: pd.DataFrame) -> Any:
    """Give the row that misses most for its level, among those of `main` if there are any."""
    if rows.index.isin(main.index).any():
        rows = rows[rows.index.isin(main.index)]
    return rows.loc[((1 - rows["coverage"]) / (1 - rows["level"])).idxmax()]


def _remark(row: Any, main: pd.DataFrame, targets: Sequence[str]) -> str:
    """Give the judge's words on a row, and say which row that is unless the reader has just been told."""
    words = in_words(row, row["level"])
    if row.name not in main.index:
        return f" Its {_intervals(row)}{_for(row, targets)} held {_covered(row)}. {words}"
    return f" For {place(row, targets)}, {words[0].lower()}{words[1:]}" if len(main) > 1 else f" {words}"


def _drift(rows: pd.DataFrame) -> str:
    rows = rows[rows["level"] == headline_levels(rows)[0]]
    first, last = rows.iloc[0], rows.iloc[-1]
    gap, horizon = first["coverage"] - last["coverage"], rows.columns[1]
    if not abs(gap) > max(3 * np.hypot(first["coverage_mcse"], last["coverage_mcse"]), 0.03):
        return ""
    return f" Coverage goes from {_covered(first)} at horizon {first[horizon]} to {_covered(last)} at {last[horizon]}."
