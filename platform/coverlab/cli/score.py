"""The command that scores a file of estimates."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import coverlab
from coverlab.cli import output
from coverlab.cli.output import Format, note
from coverlab.cli.session import reporting
from coverlab_workers.errors import InputError

if TYPE_CHECKING:
    from coverlab.scoring.scores import Scores

_WRITTEN = (".html", ".htm", ".csv", ".tex", ".md", ".xlsx")


def _column(about: str) -> Any:
    return typer.Option(metavar="COLUMN", help=about)


def score(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table with a row for each replicate and method.")],
    estimate: Annotated[str | None, _column("The estimates. If no output is named, columns go by these names.")] = None,
    se: Annotated[str | None, _column("Their standard errors.")] = None,
    df: Annotated[str | None, _column("Degrees of freedom, for Student's limits.")] = None,
    lower: Annotated[str | None, _column("Lower limits.")] = None,
    upper: Annotated[str | None, _column("Upper limits.")] = None,
    p_value: Annotated[str | None, _column("P-values.")] = None,
    method: Annotated[str | None, _column("The method's name. Default: method.")] = None,
    replicate: Annotated[str | None, _column("The number of the data set. Default: replicate.")] = None,
    target: Annotated[str | None, _column("What is estimated, if there are several.")] = None,
    by: Annotated[list[str] | None, typer.Option(metavar="COLUMN,..", help="The factors.")] = None,
    truth: Annotated[str | None, typer.Option(help="A number, a column, or TARGET=NUMBER,..")] = None,
    null: Annotated[str | None, typer.Option(help="The value under test, given as the truth is.")] = None,
    levels: Annotated[list[str] | None, typer.Option("--levels", "--level", help="Default: 0.95.")] = None,
    on_failure: Annotated[str, typer.Option(help="omit, listwise, or METHOD=STAND_IN,..")] = "omit",
    measures: Annotated[
        list[str] | None, typer.Option(metavar="NAME=MODULE:FUNCTION", help="A measure of your own. Repeatable.")
    ] = None,
    aims: Annotated[str | None, typer.Option(help="What the study is for, for the report.")] = None,
    path: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write a report (.html), or a table (.csv, .tex, .md, .xlsx).")
    ] = None,
    style: Annotated[Format, typer.Option("--format", help="How to print the measures.")] = Format.table,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: . or ,")] = None,
    missing: Annotated[list[str] | None, typer.Option(help="A code that marks a failure.")] = None,
    sheet: Annotated[str | None, typer.Option(help="A workbook's sheet, by name or number.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as utf-8 or cp1252.")] = None,
    header: Annotated[int | None, typer.Option(help="The line of the column names.")] = None,
    separator: Annotated[str | None, typer.Option(help="One character, tab or space.")] = None,
) -> None:
    """Score estimates that you already have. It gives bias, coverage and power, with their Monte Carlo errors."""
    from coverlab.results.files import require_suffix

    if path:
        require_suffix(path, _WRITTEN)
        if path.resolve() == file.resolve():
            raise InputError(f"{path} is the input, and would be overwritten. Choose another name.")
    given: dict[str, Any] = {"estimate": estimate, "se": se, "df": df, "lower": lower, "upper": upper}
    given |= {"p_value": p_value, "method": method, "replicate": replicate, "target": target, "by": _items(by)}
    given |= {"truth": _value("--truth", truth), "null": _value("--null", null), "aims": aims}
    given |= {"levels": [_number("--levels", level) for level in _items(levels)] or None}
    given |= {"on_failure": _pairs(on_failure) if "=" in on_failure else on_failure}
    given |= {"decimal": decimal, "missing": missing, "sheet": sheet, "encoding": encoding}
    with reporting():
        scores = coverlab.score(file, measures=_functions(measures or []), header=header, separator=separator, **given)
        output.tables(scores._results, style, sys.stdout)
        if path:
            _write(scores, path)
            note(f"Wrote {path}.")


def _write(scores: "Scores", path: Path) -> None:
    from coverlab.results.export import export

    if path.suffix.lower() in (".html", ".htm"):
        scores.report(path)
    else:
        export(scores._results, path, "results")


def _items(options: list[str] | None) -> list[str]:
    return [item.strip() for option in options or () for item in option.split(",") if item.strip()]


def _pairs(text: str) -> dict[str, str]:
    return {name.strip(): value.strip() for name, _, value in (item.rpartition("=") for item in text.split(","))}


def _number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option}: {text!r} is not a number. Write it with a decimal point.") from None


def _value(option: str, text: str | None) -> Any:
    """Give a number, numbers by target, or else the name of a column."""
    if text is None:
        return None
    if "=" in text:
        return {target: _number(option, number) for target, number in _pairs(text).items()}
    try:
        return float(text)
    except ValueError:
        return text


def _functions(options: list[str]) -> dict[str, Any]:
    from coverlab_workers.usercode.loading import load

    functions = {}
    for option in options:
        name, _, reference = option.rpartition("=")
        functions[name or reference.rpartition(":")[2]] = load(reference, os.getcwd())
    return functions
