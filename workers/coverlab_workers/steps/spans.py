"""Spans of time, as a title gives them."""

from coverlab_workers.data.grids import Times, dated


def span_in_words(times: Times, start: int = 0, stop: int = 0) -> str:
    """Say which period some times cover, as in "1995-06 to 2000-08" or "1991 to 2020". By default they are all."""
    first, last = times.label(start), times.label(stop - 1)
    if times.axis.unit == "month":
        if times.are_periods:
            last = str(dated(times.seconds(ends=True)[[stop - 1]] - 1, times.calendar)[0])
        first, last = first[:7], last[:7]
        if first.endswith("-01") and last.endswith("-12"):
            first, last = first[:4], last[:4]
    return first if first == last else f"{first} to {last}"
