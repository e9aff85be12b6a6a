"""The commands for the series in a file: read, identify, forecast and trend."""

import functools
import inspect
import sys
import tomllib
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand

import coverlab
from coverlab.cli import output
from coverlab.cli.output import Format, note
from coverlab.cli.session import Command, Style, reporting, with_options
from coverlab_workers.errors import InputError, Note, choices, listed

if TYPE_CHECKING:
    import pandas as pd

    from coverlab.one_series.reading import FileSeries

Period = Annotated[int | None, typer.Option(help="The seasonal period. Default: that of the dates.")]
Piped = Annotated[Format | None, typer.Option("--format", help="Default: table on a terminal, or else csv.")]
Series = Annotated[
    str | None, typer.Option(metavar="[COLUMN]", help="Take all the series, by this column of ids if one is named.")
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw it in a .png, .svg or .pdf file.")]


class WithBareSeries(TyperCommand):
    """Lets `--series` stand without a column, which Typer's options cannot."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        bare = [
            word == "--series" and (after.startswith("--") or Path(after).is_file())
            for word, after in zip(args, [*args[1:], "--"], strict=False)
        ]
        return super().parse_args(ctx, ["--series=" if alone else word for word, alone in zip(args, bare, strict=True)])


class _File(NamedTuple):
    path: Path
    column: str | None
    options: dict[str, Any]

    def one(self) -> "FileSeries":
        from coverlab.one_series.reading import read_one

        return read_one(*self)

    def beside(self, series: "FileSeries", columns: Sequence[str], horizon: int = 0) -> "pd.DataFrame | None":
        from coverlab.one_series.reading import read_beside

        return read_beside(self.path, series, columns, horizon, self.options) if columns else None

    def all(self, series: str) -> dict[str, "FileSeries"]:
        from coverlab.one_series.reading import read_all

        return read_all(self.path, self.column, self.options | {"series": series})


def _file(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table (text, Excel, Parquet or a zip), or a grid.")],
    column: Annotated[
        str | None, typer.Option(help="The series, if there are several. Part of its name will do.")
    ] = None,
    time: Annotated[
        str | None,
        typer.Option(help="The column or variable of times; several, with commas; or none, for the order of the rows."),
    ] = None,
    where: Annotated[list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only these rows.")] = None,
    since: Annotated[str | None, typer.Option(help="The first time to use, as in 2004 or 2004-12.")] = None,
    until: Annotated[str | None, typer.Option(help="The last time to use.")] = None,
    every: Annotated[str | None, typer.Option(help="Aggregate by hour, day, week, month, quarter or year.")] = None,
    aggregate: Annotated[str | None, typer.Option(help="mean (the default), sum, min, max, median or last.")] = None,
    complete: Annotated[
        float | None, typer.Option(help="The share that a period needs. Default: 0.75; 1 for sums.")
    ] = None,
    dates: Annotated[
        str | None, typer.Option(help="How times are written: dmy, mdy, ymd, quarters, weeks, ...")
    ] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: . or ,")] = None,
    missing: Annotated[
        list[str] | None, typer.Option(help="A missing-value code; or none. Repeat it for more.")
    ] = None,
    censored: Annotated[str | None, typer.Option(help="What <1 counts as: half, zero or limit.")] = None,
    repeats: Annotated[str | None, typer.Option(help="Where a time repeats: first, last, mean or sum.")] = None,
    sheet: Annotated[
        str | None, typer.Option(help="A workbook's sheet, by name or number; or a file in a zip.")
    ] = None,
    header: Annotated[int | None, typer.Option(help="The line of the column names, or 0 for none.")] = None,
    separator: Annotated[str | None, typer.Option(help="One character, tab or space.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as utf-8 or cp1252.")] = None,
    box: Annotated[str | None, typer.Option(metavar="S,N,W,E", help="The part of a grid, in degrees.")] = None,
    mask: Annotated[str | None, typer.Option(help="The cells to keep: land, ocean, a variable or a file.")] = None,
    reduce: Annotated[str | None, typer.Option(help="mean, for the area-weighted mean of a grid.")] = None,
    select: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A grid's level or member; or sum, mean, first-valid."),
    ] = None,
) -> _File:
    options = {key: value for key, value in locals().items() if value is not None and key not in ("file", "column")}
    if where:
        options["where"] = pairs("--where", where)
    if select:
        options["select"] = selection(select)
    if box:
        options["box"] = _value(f"[{box.strip('[] ')}]")
    return _File(file, column, options)


def selection(given: list[str]) -> dict[str, Any]:
    return {name: _value(text) for name, text in pairs("--select", given).items()}


def _on_a_file(command: Command) -> Command:
    """Give a command the file and all the options for reading it, as its first parameter."""

    @functools.wraps(command)
    def run(file: _File, **given: Any) -> None:
        with reporting():
            if given.get("plot"):
                from coverlab.report.chart import SUFFIXES
                from coverlab.results.files import require_suffix

                require_suffix(given["plot"], SUFFIXES)
            command(file, **given)

    return with_options(run, list(inspect.signature(_file).parameters.values()), _file)


def pairs(flag: str, given: list[str]) -> dict[str, str]:
    if odd := [pair for pair in given if "=" not in pair]:
        raise InputError(f"{flag} takes NAME=VALUE, not {odd[0]!r}.")
    found: dict[str, str] = {}
    for pair in given:
        name, value = (part.strip() for part in pair.split("=", 1))
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} two values, {found[name]!r} and {value!r}. Give one.")
    return found


def _value(text: str) -> Any:
    """As in a study file, but text needs no quotes."""
    from coverlab.studies.files import parse_toml

    try:
        return parse_toml(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


@_on_a_file
def read(file: _File, series: Series = None, style: Piped = None) -> None:
    """Print a file's series as it is understood. What was assumed goes to standard error."""

    def rows(one: "FileSeries") -> "pd.DataFrame":
        return one.values.rename("value").reset_index()

    output.table(rows(file.one()) if series is None else _for_each(file.all(series), rows), style, sys.stdout)


def _for_each(
    found: dict[str, "FileSeries"], compute: Callable[["FileSeries"], "pd.DataFrame"], *, merge_notes: bool = False
) -> "pd.DataFrame":
    """One table, with a leading column `series`. A series that fails is named, and does not stop the others.

    With `merge_notes`, a note on several series is given once.
    """
    import pandas as pd

    frames, failures = {}, {}
    notes: dict[tuple[str, type[Warning], str], list[str]] = {}
    for name, one in found.items():
        with warnings.catch_warnings(record=True) as said:
            try:
                frames[name] = compute(one)
            except InputError as error:
                failures[name] = str(error).rstrip(".")
        for warning in said:
            notes.setdefault((str(warning.message), warning.category, "" if merge_notes else name), []).append(name)
    for (message, category, _), names in notes.items():
        warnings.warn(f"{listed(names, 5)}: {message}", category, stacklevel=1)
    if not frames:
        raise InputError("{}: {}. No other series fared better.".format(*next(iter(failures.items()))))
    for name, cause in failures.items():
        warnings.warn(f"{name} failed, and is left out: {cause}.", Note, stacklevel=1)
    return pd.concat(frames, names=["series"]).reset_index("series").reset_index(drop=True)


@_on_a_file
def identify(
    file: _File,
    period: Period = None,
    transform: Annotated[str, typer.Option(help="auto, none, log or box-cox.")] = "auto",
    order: Annotated[str | None, typer.Option(metavar="p,d,q", help="A candidate of your own.")] = None,
    seasonal_order: Annotated[str | None, typer.Option(metavar="P,D,Q", help="Its seasonal part.")] = None,
    covariate: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Cross-correlate it with this column. Repeat it for more."),
    ] = None,
    table: Annotated[str | None, typer.Option(help="Print only this table. CSV and JSON print models.")] = None,
    plot: Plot = None,
    style: Style = Format.table,
) -> None:
    """Find a seasonal ARIMA model for a series, and check it."""
    from coverlab.one_series.identification import TABLES

    if table is not None and table not in TABLES:
        raise InputError(f"there is no table {table!r}. {choices(table, TABLES)}")
    plain, seasonal = (_value(f"[{each.strip('()[] ')}]") if each else None for each in (order, seasonal_order))
    options: dict[str, Any] = {"period": period, "transform": transform, "order": plain, "seasonal_order": seasonal}
    found = coverlab.identify(one := file.one(), covariates=file.beside(one, covariate or ()), **options)
    if plot:
        found.plot(plot)
    if table is None and style == Format.table:
        print(found)
    else:
        output.table(getattr(found, table or "models"), style, sys.stdout)
        note(found.verdict)


@_on_a_file
def forecast(
    file: _File,
    horizon: Annotated[int, typer.Option(help="How many steps ahead.")],
    series: Series = None,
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
    chosen = {key: _value(text) for key, text in pairs("--set", settings or []).items()} | {"type": method}
    options: dict[str, Any] = {"levels": level or 0.95, "method": chosen, "period": period, "seed": seed}
    if plot and series is not None:
        raise InputError("--plot draws one series. Leave out --series, and choose one with --column or --where.")
    from coverlab.studies.components import build

    made = build("method", chosen)[0]
    names = {"regressors": made.regressor_names(), "covariates": made.covariate_names()}
    if any(names.values()) and (check or series is not None):
        raise InputError("--check and --series do not take a method with inputs. Use a backtest or a forecast study.")
    if not made.gives_limits and threshold is None and 1 in made.series_at_once:
        raise InputError(f"{method} gives the probability of exceeding a value. Give one: --threshold 50.")
    verdicts = []

    def rows(one: "FileSeries") -> "pd.DataFrame":
        inputs: dict[str, Any] = {
            role: file.beside(one, names[role], horizon * (role == "regressors")) for role in names
        }
        found = coverlab.forecast(one, horizon, plot=plot, **inputs, **options)
        frame = found.to_frame().drop(columns="horizon")
        if threshold is not None:
            frame["probability"] = found.exceedance(threshold).repeat(found.levels.size)
        if check:
            verdicts.append(
                f"{one.values.name}: " * (series is not None) + coverlab.check(one, horizon, **options).verdict
            )
        return frame

    output.table(rows(file.one()) if series is None else _for_each(file.all(series), rows), style, sys.stdout)
    for verdict in verdicts:
        note(verdict)


@_on_a_file
def trend(
    file: _File,
    series: Series = None,
    level: Annotated[float, typer.Option(help="Of the interval.")] = 0.95,
    shifts: Annotated[
        list[str] | None,
        typer.Option("--shifts", metavar="DATE", help="A time from which the level may differ. Repeat it for more."),
    ] = None,
    interval: Annotated[str, typer.Option(help="sieve, effective-size or least-squares.")] = "sieve",
    resamples: Annotated[int, typer.Option(help="For the sieve.")] = 999,
    seed: Annotated[int, typer.Option(help="For the sieve.")] = 0,
    style: Piped = None,
) -> None:
    """Estimate the trend of a series. Its interval allows for autocorrelation."""
    from coverlab_workers.steps.fitting import threshold

    dates = [date.strip() for given in shifts or () for date in given.split(",")]
    options: dict[str, Any] = {"shifts": dates, "interval": interval, "resamples": resamples, "seed": seed}
    if series is None:
        frame = coverlab.trend(file.one(), level, **options)
    else:
        frame = _for_each(file.all(series), lambda one: coverlab.trend(one, level, **options), merge_notes=True)
        frame["significant"] = (frame["p_value"] <= threshold(frame["p_value"].to_numpy(), level)).astype(int)
        note(f"note: `significant` holds the false discovery rate over all the series to {100 * (1 - level):.6g}%.")
    output.table(frame, style, sys.stdout)
