"""Sentences on the warnings of the user's code, and on whatever else is suspect in it."""

import pandas as pd

from coverlab.catalogue import ledger, warning_flags
from coverlab.names import scenario_name
from coverlab.results.base import Results
from coverlab_workers.errors import KEEPS_STATE, NOT_REPRODUCIBLE, listed

_MAX_NOTES = 6


def of_users_code(results: Results) -> list[str]:
    warnings = results.view("warnings")
    category = warnings["category"]
    return [
        *_identical_data(results),
        *_unknown(warnings[category == warning_flags.UNKNOWN]),
        *_commonest(warnings[~category.isin([KEEPS_STATE, warning_flags.UNKNOWN])]),
        *_state(warnings[category == KEEPS_STATE]),
    ]


def _identical_data(results: Results) -> list[str]:
    with results.database.reading() as connection:
        rows = ledger.with_identical_data(connection, results.name)
    if results.only is not None:
        shown = {(source, n) for source, n, _ in results.only}
        rows = [row for row in rows if (row.source, row.n) in shown]
    names = dict.fromkeys(row.source if row.n is None else f"{row.source} with n = {row.n}" for row in rows)
    if not names:
        return []
    return [
        f"every replicate of {listed(list(names), 4)} has the same data, so the results and their standard errors "
        "say nothing of other samples. If that is not meant, draw the data from the argument `rng`, and do not set "
        "a seed."
    ]


def _unknown(warnings: pd.DataFrame) -> list[str]:
    """Say which methods were stored before warnings were recorded."""
    return [f"{_some(warnings['method'])}: {warnings['message'].iloc[0]}"] if len(warnings) else []


def _commonest(warnings: pd.DataFrame) -> list[str]:
    """Give a sentence for each method and category, first those on code that is not reproducible."""
    groups = [rows for _, rows in warnings.groupby(["method", "category"], sort=False)]
    shown = sorted(groups, key=lambda rows: -rows["count"].sum())[:_MAX_NOTES]
    shown.sort(key=lambda rows: rows["category"].iloc[0] != NOT_REPRODUCIBLE)
    notes = list(map(_sentence, shown))
    if len(groups) > len(shown):
        notes.append("There are more kinds of warning in the view `warnings`.")
    return notes


def _sentence(rows: pd.DataFrame) -> str:
    first = rows.iloc[0]
    place = scenario_name(first["method"], first["source"], None if pd.isna(first["n"]) else first["n"])
    if first["category"] == NOT_REPRODUCIBLE:
        return f"{place} is not reproducible: {first['message']}"
    count = rows.groupby(["source", "n"], dropna=False)["count"].max().sum()
    at_least = "at least " if rows.duplicated(["source", "n"]).any() else ""
    return (
        f"{first['method']} gave a {first['category']} in {at_least}{count:,} of its replicates, such as number "
        f"{first['first_replicate']} of {place}: {first['message']}"
    )


def _state(warnings: pd.DataFrame) -> list[str]:
    """Say why replicates had processes of their own."""
    return [
        f"{reason}. So each replicate of {_some(rows['method'])} on {_some(rows['source'])} began from a fresh import "
        "of your code, with nothing left by another. That is slower than code which keeps no state."
        for reason, rows in list(warnings.groupby("message", sort=False))[:_MAX_NOTES]
    ]


def _some(labels: pd.Series) -> str:
    return listed(list(labels.unique()), 4)
