"""The commands for one series in a file: read, identify and forecast."""

import functools
import inspect
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import coverlab
from coverlab.cli import output
from coverlab.cli.output import Format, note
from coverlab.cli.session import Style, reporting
from coverlab_workers.errors import InputError, choices

if TYPE_CHECKING:
    import pandas as pd

Period = Annotated[int | None, typer.Option(help="The seasonal period. Default: that of the dates.")]
Piped = Annotated[Format | None, typer.Option("--format", help="Default: table on a terminal, or else csv.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw it in a .png, .svg or .pdf file.")]


def _series(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table: text, Excel or Parquet.")],
    column: Annotated[
        str | None, typer.Option(help="The series, if there are several. Part of its name will do.")
    ] = None,
    time: Annotated[str | None, typer.Option(help="The column of times, or several with commas.")] = None,
    where: Annotated[list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only these rows.")] = None,
    since: Annotated[str | None, typer.Option(help="The first time to use, as in 2004 or 2004-12.")] = None,
    until: Annotated[str | None, typer.Option(help="The last time to use.")] = None,
    every: Annotated[str | None, typer.Option(help="Aggregate by hour, day, week, month, quarter or year.")] = None,
    aggregate: Annotated[str | None, typer.Option(help="mean (the default), sum, min, max, median or last.")] = None,
    complete: Annotated[
        float | None, typer.Option(help="The share that a period needs. Default: 0.75; 1 for sums.")
    ] = None,
    dates: Annotated[str | None, typer.Option(help="The order in dates: dmy, mdy or ymd.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: . or ,")] = None,
    missing: Annotated[
        list[str] | None, typer.Option(help="A missing-value code; or none. Repeat it for more.")
    ] = None,
    repeats: Annotated[str | None, typer.Option(help="Where a time repeats: first, last, mean or sum.")] = None,
    sheet: Annotated[str | None, typer.Option(help="A workbook's sheet, by name or number.")] = None,
    header: Annotated[int | None, typer.Option(help="The line of the column names, or 0 for none.")] = None,
    separator: Annotated[str | None, typer.Option(help="One character, tab or space.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as utf-8 or cp1252.")] = None,
) -> "pd.Series":
    options = {key: value for key, value in locals().items() if value is not None and key not in ("file", "column")}
    if where:
        options["where"] = _pairs("--where", where)
    return coverlab.read(file, column, **options)


def _on_a_series(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the file and all the options for reading it, in place of its first parameter."""
    reading = inspect.signature(_series).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        with reporting():
            if given.get("plot"):
                from coverlab.report.chart import ENDINGS
                from coverlab.results.files import ending

                ending(given["plot"], ENDINGS)
            command(_series(**{key: given.pop(key) for key in reading}), **given)

    file, column, *others = reading.values()
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (file, column, *own, *others)]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _pairs(flag: str, given: list[str]) -> dict[str, str]:
    if odd := [pair for pair in given if "=" not in pair]:
        raise InputError(f"{flag} takes NAME=VALUE, not {odd[0]!r}.")
    return {name.strip(): value.strip() for name, value in (pair.split("=", 1) for pair in given)}


def _value(text: str) -> Any:
    """As in a study file, but text needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _print(frame: "pd.DataFrame", style: Format | None) -> None:
    output.table(frame, style or (Format.table if sys.stdout.isatty() else Format.csv), sys.stdout)


@_on_a_series
def read(series: "pd.Series", style: Piped = None) -> None:
    """Print a file's series as it is understood. What was assumed goes to standard error."""
    _print(series.rename("value").reset_index(), style)


@_on_a_series
def identify(
    series: "pd.Series",
    period: Period = None,
    transform: Annotated[str, typer.Option(help="auto, none, log or box-cox.")] = "auto",
    order: Annotated[str | None, typer.Option(metavar="p,d,q", help="A candidate of your own.")] = None,
    seasonal_order: Annotated[str | None, typer.Option(metavar="P,D,Q", help="Its seasonal part.")] = None,
    table: Annotated[str | None, typer.Option(help="Print only this table. CSV and JSON print models.")] = None,
    plot: Plot = None,
    style: Style = Format.table,
) -> None:
    """Find a seasonal ARIMA model for a series, check it, and give a verdict."""
    from coverlab.workbench.identification import TABLES

    if table is not None and table not in TABLES:
        raise InputError(f"there is no table {table!r}. {choices(table, TABLES)}")
    plain, seasonal = (_value(f"[{each.strip('()[] ')}]") if each else None for each in (order, seasonal_order))
    found = coverlab.identify(series, period=period, transform=transform, order=plain, seasonal_order=seasonal)
    if plot:
        found.plot(plot)
    if table is None and style == Format.table:
        print(found)
    else:
        output.table(getattr(found, table or "models"), style, sys.stdout)
        note(found.verdict)


@_on_a_series
def forecast(
    series: "pd.Series",
    horizon: Annotated[int, typer.Option(help="How many steps ahead.")],
    level: Annotated[list[float] | None, typer.Option(help="Default: 0.95. Repeat it for more.")] = None,
    method: Annotated[str, typer.Option(help="The type of any built-in method.")] = "auto",
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="An option of the method.")
    ] = None,
    period: Period = None,
    seed: Annotated[int, typer.Option(help="For the methods that resample.")] = 0,
    threshold: Annotated[float | None, typer.Option(help="Add the probability of a value above this.")] = None,
    check: Annotated[bool, typer.Option("--check", help="Backtest it on the series, and report the coverage.")] = False,
    plot: Plot = None,
    style: Piped = None,
) -> None:
    """Forecast a series, with prediction limits."""
    chosen = {key: _value(text) for key, text in _pairs("--set", settings or []).items()} | {"type": method}
    options: dict[str, Any] = {"levels": level or 0.95, "method": chosen, "period": period, "seed": seed}
    found = coverlab.forecast(series, horizon, plot=plot, **options)
    frame = found.to_frame().drop(columns="horizon")
    if threshold is not None:
        frame["probability"] = found.exceedance(threshold).repeat(found.levels.size)
    _print(frame, style)
    if check:
        note(coverlab.check(series, horizon, **options).verdict)
