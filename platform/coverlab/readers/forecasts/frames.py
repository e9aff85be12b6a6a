"""Files, folders and data frames as sources, whose values are floats and whose other columns are categorical."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from coverlab.readers import long_tables, years
from coverlab.readers.files import expand
from coverlab.readers.forecasts import folders, names
from coverlab.readers.forecasts.headers import ForecastColumns
from coverlab.readers.forecasts.roles import Roles
from coverlab.readers.forecasts.source import Source, labels, parse_numbers
from coverlab.readers.request import TableOptions
from coverlab.readers.tables import numbers
from coverlab.readers.tables.table import Table, numbered
from coverlab_workers.errors import InputError, listed, named, note

# What R and pandas call the column of row names.
_ROW_NAMES = re.compile(r"X|index|Unnamed: 0|\.\.\.1|column 1|__index_level_0__")
# An interval as fable writes it, such as "[90.2, 109.8]95".
_HILO = r"^\[\s*(?P<lower>\S+),\s+(?P<upper>\S+?)\s*\](?P<level>\d+(?:\.\d+)?)$"


def label(given: Any, otherwise: str) -> str:
    return os.fspath(given) if is_path(given) else otherwise


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def load_forecasts(given: Any, options: TableOptions, roles: Roles) -> Source:
    if not is_path(given):
        return _from_object(given, "the forecasts", options, roles)
    matches = expand(os.fspath(given))
    paths = [path for match in matches for path in (folders.forecasts_in(match) if match.is_dir() else [match])]
    root = folders.root_of(matches)
    parts = _from_files(paths, root, options, roles)
    # One file by itself names its model only if it is a hub's.
    if paths != matches[:1] or "output_type_id" in parts[paths[0]].frame:
        parts = _with_models(parts, root, roles, is_alone=paths == matches[:1])
    return _joined(list(parts.values()), os.fspath(given))


def load_truths(given: list[Any], options: TableOptions, roles: Roles) -> list[Source]:
    """A source for each set of files that have the same columns."""
    parts = []
    for each in given:
        with named(label(each, "the truth")):
            if not is_path(each):
                parts.append(_from_object(each, "the truth", options, roles))
                continue
            matches = expand(os.fspath(each))
            paths = [path for match in matches for path in (folders.truth_in(match) if match.is_dir() else [match])]
            parts += _from_files(paths, folders.root_of(matches), options, roles).values()
    alike: dict[frozenset[str], list[Source]] = {}
    for part in parts:
        alike.setdefault(frozenset(map(names.plain, part.frame)), []).append(part)
    return [_joined(group, listed(list(dict.fromkeys(part.name for part in group)), 2)) for group in alike.values()]


def _from_object(given: Any, name: str, options: TableOptions, roles: Roles) -> Source:
    is_pandas = isinstance(given, pd.DataFrame | pd.Series)
    values = given.to_pandas() if not is_pandas and hasattr(given, "to_pandas") else given
    if not isinstance(values, pd.DataFrame | pd.Series):
        raise InputError(f"must be a path or a data frame, not {given!r:.60}.")
    if options.sheet is not None:
        raise InputError("`sheet` is for workbooks, and this is a data frame. Remove it.")
    if values.empty:
        raise InputError("the table has no rows of data.")
    return _typed(Table(long_tables.numbered_rows(values)), name, options, roles)


def _from_files(paths: list[Path], root: Path, options: TableOptions, roles: Roles) -> dict[Path, Source]:
    """Each with the columns that its folders' names hold."""
    parts = {}
    for path in paths:
        with named(path):
            table = long_tables.read(path, options, ForecastColumns(roles))
            if not table.frame.empty:
                parts[path] = _with_constants(_typed(table, str(path), options, roles), folders.partitions(path, root))
    if not parts:
        raise InputError("the table has no rows of data.")
    if empty := [str(path) for path in paths if path not in parts]:
        note(f"these files have no rows: {listed(empty, 20)}.")
    return parts


def _typed(table: Table, name: str, options: TableOptions, roles: Roles) -> Source:
    headers = numbered([str(header) or f"column {place}" for place, header in enumerate(table.frame, start=1)])
    found: dict[str, Any] = {}
    for header, (_, column) in zip(headers, table.frame.items(), strict=True):
        if _ROW_NAMES.fullmatch(header) and not roles.of(header) and numbers.holds_numbers(column.iloc[:2000]):
            if _are_years(column, headers):
                note("the numbers that name the rows are taken for the years that are forecast.")
                found["year"] = labels(column).array
        elif roles.holds_values(header) and (numbers.holds_numbers(column.iloc[:100_000]) or column.dtype.kind == "f"):
            found[header] = parse_numbers(table, column, options)
        elif column.dtype.kind == "f" and not isinstance(column.dtype, pd.ArrowDtype):
            found[header] = column.to_numpy(float, na_value=np.nan)
        else:
            written = labels(column).rename(header)
            limits = {} if roles.of(header) == "ignore" else _limits_in(written, table, options)
            if repeated := set(limits) & {*found, *headers}:
                raise InputError(
                    f"{header!r} holds {min(repeated)}, as another column does. Give it the role `ignore`."
                )
            found |= limits or {header: written.array}
    frame = pd.DataFrame(found, pd.RangeIndex(len(table.frame)), copy=False)
    return Source(name, frame, options, ((name, table.frame.index),), table.separator, table.guesses_codes)


def _are_years(column: pd.Series, headers: list[str]) -> bool:
    """Numbers that name rows mostly count them. But R names the rows of a forecast by their times."""
    has_times = names.find(f"{names.TIME} {names.ORIGIN}", headers)
    return not has_times and years.all_likely(pd.to_numeric(labels(column).cat.categories, errors="coerce"))


def _limits_in(column: pd.Series, table: Table, options: TableOptions) -> dict[str, Any]:
    """A lower and an upper column for each level, if each cell holds a whole interval."""
    written = column.cat.categories.astype(str)
    if not written[:100].str.match(_HILO).any():
        return {}
    parts = written.str.extract(_HILO)
    if (odd := written[parts["level"].isna().to_numpy() & ~written.str.contains("NA")]).size:
        raise InputError(f"column {column.name!r}: {odd[0]!r} is no interval such as '[90.2, 109.8]95'. Correct it.")
    rows = parts.reindex(column.array.codes).set_axis(column.index)
    return {
        f"{side}_{level}": parse_numbers(table, rows[side].where(rows["level"] == level).rename(column.name), options)
        for level in parts["level"].dropna().unique()
        for side in ("lower", "upper")
    }


def _with_constants(part: Source, values: dict[str, str]) -> Source:
    """With a column for each of these values that it has none for."""
    zeros = np.zeros(len(part.frame), np.int8)
    columns = {name: pd.Categorical([value or None])[zeros] for name, value in values.items() if name not in part.frame}
    return part.assign(columns) if columns else part


def _with_models(parts: dict[Path, Source], root: Path, roles: Roles, *, is_alone: bool) -> dict[Path, Source]:
    """A file with no column of models takes its model from its path."""
    columns = {}
    for path, part in parts.items():
        given = [name for name in part.frame if roles.of(name) == "model"]
        columns[path] = given[0] if given else names.find(names.MODEL, [x for x in part.frame if not roles.of(x)])
    shared = next(filter(None, columns.values()), "model")
    found = {}
    by_file: list[str] = []
    unnamed: list[str] = []
    for path, part in parts.items():
        if column := columns[path]:
            found[path] = part.assign({shared: part.frame[column]})
            continue
        model = folders.hub_model(path, is_of_hub="output_type_id" in part.frame) or folders.model_folder(path, root)
        in_header = any(limit and limit.model for limit in map(names.limit, part.frame))
        if not (model or in_header or is_alone):
            model = folders.model_file(path, root)
            (by_file if model else unnamed).append(path.name)
        found[path] = _with_constants(part, {shared: model} if model else {})
    if by_file:
        note(f"no column names the model, so each of these files is taken for one: {listed(by_file, 6)}.")
    if unnamed[1:]:
        note(f"nothing names the model of these files, so they are taken to be of one: {listed(unnamed, 6)}.")
    return found


def _joined(parts: list[Source], name: str) -> Source:
    if len(parts) == 1:
        return replace(parts[0], name=name)
    spellings: dict[str, str] = {}
    frames = [
        part.frame.rename(columns=lambda x: spellings.setdefault(names.plain(x), x))
        if len(set(map(names.plain, part.frame))) == part.frame.shape[1]
        else part.frame
        for part in parts
    ]
    found = {}
    for header in dict.fromkeys(header for frame in frames for header in frame):
        if lacking := [Path(part.name).name for part, frame in zip(parts, frames, strict=True) if header not in frame]:
            note(f"the column {header!r} is taken to be empty in the files that lack it: {listed(lacking, 3)}.")
        found[header] = _stacked([frame.get(header, pd.Series(np.nan, frame.index)) for frame in frames], header)
    places = tuple(place for part in parts for place in part.places)
    return replace(parts[0], name=name, frame=pd.DataFrame(found, copy=False), places=places)


def _stacked(pieces: list[pd.Series], header: str) -> Any:
    if all(piece.dtype != "category" for piece in pieces):
        return np.concatenate(pieces)
    columns = [(piece if piece.dtype == "category" else labels(piece)).array for piece in pieces]
    texts = _with_zeros([column.categories.astype(str).tolist() for column in columns], header)
    # Categories can be joined only if they have one type.
    renamed = [column.rename_categories(pd.Index(own, object)) for column, own in zip(columns, texts, strict=True)]
    whole = union_categoricals(renamed, sort_categories=True)
    # What R writes as NA in a CSV file is null in a Parquet one.
    return whole.fillna("NA") if "NA" in whole.categories else whole


def _with_zeros(files: list[list[str]], header: str) -> list[list[str]]:
    """With the zeros that begin ids, in any file of several ids that has lost them all, as in a spreadsheet."""
    ids = [set(own) for own in files]
    padded = {label for label in set().union(*ids) if re.fullmatch(r"0\d+", label)}
    whole = {str(int(label)): label for label in padded}
    if len(whole) < len(padded) or any(own & padded and own & set(whole) for own in ids):
        return files
    have_lost = [len(own) > 1 and bool(own & set(whole)) for own in ids]
    if any(have_lost):
        note(
            f"in {sum(have_lost):,} of the files, {header} has lost the zeros of ids such as {min(padded)!r}. "
            "They are put back."
        )
    return [
        [whole.get(label, label) for label in own] if lost else own for own, lost in zip(files, have_lost, strict=True)
    ]
