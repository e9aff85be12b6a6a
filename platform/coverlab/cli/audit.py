"""The command that audits a file of forecasts."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import coverlab
from coverlab.cli import output
from coverlab.cli.one_series import Piped, pairs
from coverlab.cli.output import Format, note
from coverlab.cli.session import reporting
from coverlab_workers.errors import InputError


class Table(StrEnum):
    summary = "summary"
    quantiles = "quantiles"
    comparisons = "comparisons"
    tests = "tests"


def audit(
    forecasts: Annotated[str, typer.Argument(metavar="FORECASTS", help="A CSV or Parquet file, or a folder of them.")],
    truth: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="What was observed, if the forecasts lack it. Repeatable.")
    ] = None,
    columns: Annotated[
        list[str] | None, typer.Option(metavar="ROLE=COLUMN,..", help="Name columns' roles, as in observed=arrivals.")
    ] = None,
    by: Annotated[list[str] | None, typer.Option(metavar="COLUMN,..", help="Score these groups apart.")] = None,
    level: Annotated[
        float | None, typer.Option(help="That of limits which do not state one, as Prophet's do not.")
    ] = None,
    baseline: Annotated[str | None, typer.Option(metavar="MODEL", help="Give skill against this model.")] = None,
    scale: Annotated[str | None, typer.Option(help="With log, score log(1 + value). The default is natural.")] = None,
    table: Annotated[Table, typer.Option(help="Which table to print.")] = Table.summary,
    recalibrate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write conformal limits to a .csv or .parquet file.")
    ] = None,
    path: Annotated[Path | None, typer.Option("--output", "-o", help="Write a report to this .html file.")] = None,
    style: Piped = None,
    where: Annotated[list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only these forecasts.")] = None,
    dates: Annotated[str | None, typer.Option(help="How times are written: dmy, mdy, ymd, weeks, ...")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: . or ,")] = None,
    missing: Annotated[list[str] | None, typer.Option(help="A missing-value code; or none.")] = None,
    sheet: Annotated[str | None, typer.Option(help="A workbook's sheet, by name or number.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as utf-8 or cp1252.")] = None,
    header: Annotated[int | None, typer.Option(help="The line of the column names.")] = None,
    separator: Annotated[str | None, typer.Option(help="One character, tab or space.")] = None,
    censored: Annotated[str | None, typer.Option(help="What <1 counts as: half, zero or limit.")] = None,
) -> None:
    """Judge forecasts that you already have. It says whether they cover as they claim, and which model is best."""
    from coverlab.audits.audit import LIMITS_SUFFIXES
    from coverlab.results.files import require_suffix

    for written, suffixes in ((path, (".html", ".htm")), (recalibrate, LIMITS_SUFFIXES)):
        if written:
            require_suffix(written, suffixes)
            if written.resolve() in [Path(each).resolve() for each in (forecasts, *(truth or ()))]:
                raise InputError(f"{written} is an input, and would be overwritten. Choose another name.")
    reading = {"dates": dates, "decimal": decimal, "missing": missing, "sheet": sheet, "encoding": encoding}
    with reporting():
        options: dict[str, Any] = {"level": level, "baseline": baseline, "scale": scale, "columns": columns}
        options |= reading | {"header": header, "separator": separator, "censored": censored}
        found = coverlab.audit(forecasts, truth, by or (), where=pairs("--where", where or []), **options)
        frame = found._comparisons(found._by) if table == Table.comparisons else getattr(found, table)()
        output.table(frame, style, sys.stdout)
        note(found.verdict)
        if recalibrate:
            effect = found.recalibrate(recalibrate)
            note(f"Wrote {recalibrate}. On the forecasts that have new limits, this is how those would have covered:")
            output.table(effect, Format.table, sys.stderr)
        if path:
            note(f"Wrote {found.report(path)}.")
