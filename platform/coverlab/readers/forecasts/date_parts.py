"""Times that are written in several columns, such as a year and a month."""

import pandas as pd

from coverlab.readers import years
from coverlab.readers.forecasts import names
from coverlab.readers.forecasts.model import group_codes, representatives
from coverlab.readers.forecasts.source import Source, labels
from coverlab_workers.errors import note


def with_dates(source: Source, time: str | None) -> tuple[Source, str | None]:
    """With a column of dates, and its name, if the column of times has only a part of them. Otherwise as they were."""
    found = {part: names.find(f"target_{part} {part}", source.free) for part in names.DATE_PARTS}
    used = (
        ["year", "quarter"] if not found["month"] else ["year", "month", "day"] if found["day"] else ["year", "month"]
    )
    columns = [column for part in used if (column := found[part])]
    if time not in columns or len(columns) < len(used) or "date" in source.frame:
        return source, time
    parts = [labels(source.frame[column]) for column in columns]
    # A column such as "month" may have whole dates, beside the year that is taken from them.
    is_whole = parts[1].cat.categories.astype(str).str.contains(years.PATTERN).any()
    if is_whole or not years.all_likely(pd.to_numeric(parts[0].cat.categories, errors="coerce")):
        return source, time
    codes, count = group_codes(parts, len(source.frame))
    year, *rest = (part.iloc[representatives(codes, count)].astype(object).reset_index(drop=True) for part in parts)
    if used[-1] == "quarter":
        rest = ["Q" + rest[0].str.lstrip("Qq")]
    dated = source.assign({"date": pd.Categorical(year.str.cat(rest, sep="-"))[codes]})
    form = {"quarter": "quarters", "month": "months", "day": "ymd"}[used[-1]]
    note(f"the times are put together from the columns {', '.join(columns)}.")
    return dated.assign({"date": dated.times("date", form)}), "date"
