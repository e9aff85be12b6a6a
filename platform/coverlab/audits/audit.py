"""An audit, and what can be asked of it."""

import itertools
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coverlab.audits import recalibration, scales, scores, sequences
from coverlab.audits.comparisons import COLUMNS, Pairs
from coverlab.readers import forecasts as reader
from coverlab.readers.forecasts import Forecasts
from coverlab.readers.forecasts.model import how_many
from coverlab.readers.request import TableOptions
from coverlab.readers.tables.table import find_all
from coverlab.results import text
from coverlab.results.files import atomic_write, require_suffix
from coverlab_workers.display import card
from coverlab_workers.errors import InputError, Note, choices, listed, note
from coverlab_workers.spec import Levels

if TYPE_CHECKING:
    from coverlab.audits.answer import Answer

LIMITS_SUFFIXES = (".csv", ".parquet")
_SCALES = ("natural", "log")


class _Options(TableOptions):
    level: Levels | None = None


def audit(
    forecasts: Any,
    truth: Any = None,
    by: str | Sequence[str] = (),
    *,
    columns: Any = None,
    level: float | None = None,
    baseline: str | None = None,
    scale: str | None = None,
    **reading: Any,
) -> "Audit":
    """Score forecasts that you already have, and say whether their intervals cover as often as they claim.

    Parameters
    ----------
    forecasts : path or data frame
        A CSV or Parquet file, or a folder of them, with quantiles, limits or samples.
    truth : path or data frame, or a list of them, optional
        What was observed, if `forecasts` do not have it.
    columns : dict, optional
        The column that has each role, in the forecasts or the truth, as in `{"observed": "arrivals"}`.
    by : str or list of str, optional
        Columns whose groups are scored apart, such as "horizon".
    level : float, optional
        That of limits which do not state their own, such as Prophet's.
    baseline : str, optional
        The model against which skill is given.
    scale : {"natural", "log"}, optional
        With "log", the scores and lengths are those of log(1 + value).
    **reading
        `where`, `dates`, `decimal` and the other options for tables that `Data` has.

    References
    ----------
    Bracher, Ray, Gneiting and Reich (2021), for the weighted interval score.

    Examples
    --------
    >>> import pandas as pd
    >>> import coverlab as cl
    >>> frame = pd.DataFrame({"time": range(100), "lower_80": 5, "upper_80": 84, "observed": range(100)})
    >>> cl.audit(frame).summary()[["level", "forecasts", "coverage"]]
       level  forecasts  coverage
    0    0.8        100       0.8
    """
    options = _Options(level=level, **reading)  # type: ignore[arg-type]
    if options.level and options.level[1:]:
        raise InputError("level: give one. Limits of several levels need a column `level`, or names such as lower_80.")
    if scale is not None and scale not in _SCALES:
        raise InputError(f"scale: {scale!r} is not known. {choices(scale, _SCALES)}")
    with _noted() as said:
        stated = options.level[0] if options.level else None
        everything = reader.read(forecasts, truth, stated, TableOptions(**reading), columns=columns, by=by)
        found = Audit(everything, by, reader.frames.label(forecasts, "forecasts"), baseline, is_log=scale == "log")
    found.notes = tuple(said)
    return found


@contextmanager
def _noted() -> Iterator[list[str]]:
    """The notes that are given meanwhile. They are passed on at the end, whatever happens."""
    said: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", Note)
            yield said
    finally:
        said += dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, Note))
        for each in caught:
            warnings.warn(each.message, stacklevel=4)


class Audit:
    """The result of `audit`.

    Attributes
    ----------
    notes : tuple of str
        What was assumed in reading the forecasts, and which of them were repeated, crossed or not scored.
    """

    def __init__(
        self, everything: Forecasts, by: str | Sequence[str], name: str, baseline: str | None, *, is_log: bool
    ) -> None:
        self.notes: tuple[str, ...] = ()
        self._name = name
        self._is_log = is_log
        if (unscored := np.isnan(everything.observed)).all():
            raise InputError("no forecast has an observed value. Give a file of them with --truth (in Python: truth=).")
        if unscored.any():
            note(f"{how_many(unscored, 'has', 'have')} no observed value to score: {everything.name(unscored)}.")
        self._given = everything
        self._everything = scales.on_log_scale(everything) if is_log else everything
        scored = ~np.isnan(self._everything.observed)
        self._found = self._everything if scored.all() else self._everything.take(scored)
        self._baseline = None if baseline is None else self._model(str(baseline), "baseline: ")
        self._by = self._columns(by)
        # Kinds of target are kept apart without being asked, and the user's groups lie within them.
        self._targets = scales.target_columns(self._found)
        self._apart = [*self._targets, *self._cuts(self._by)]
        self._summaries: dict[tuple[str, ...], pd.DataFrame] = {}
        scales.note_scales(self._found, self._by, is_log=is_log)
        self._note_baseline()

    def summary(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each model, group and interval. `by` replaces the audit's own columns."""
        from coverlab.audits.verdicts import judged

        columns = self._by if by is None else self._columns(by)
        table = self._summary(columns)
        table = table.assign(verdict=judged(table, self._cuts(columns))["verdict"])
        return self._shown(table.drop(columns=scores.HIDDEN))

    def quantiles(self) -> pd.DataFrame:
        """For each model, group and quantile: its pinball loss, and the shares of values below and equal to it."""
        return scores.by_quantile(self._found, self._by)

    def compare(self, a: str, b: str) -> pd.DataFrame:
        """The scores of model `a` less those of `b`, on the forecasts that both have, by Diebold and Mariano."""
        if (table := self._pairs.compare(self._model(a), self._model(b), self._by)).empty:
            raise InputError(f"{a} and {b} share no forecast: none has the same series, time, horizon and a level.")
        return table

    def tests(self) -> pd.DataFrame:
        """Kupiec's and Christoffersen's tests, by model, series, horizon and level, where forecasts do not overlap."""
        return self._shown(sequences.tests(self._found))

    def recalibrate(self, path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
        """Write conformal limits, each from the errors known at its origin, and say how they would have covered."""
        suffix = path and require_suffix(path, LIMITS_SUFFIXES)
        new = recalibration.recalibrate(self._everything, self._apart)
        effect = recalibration.effect(self._everything, new, self._apart)
        if path:
            in_units = replace(new, quantiles=np.expm1(new.quantiles)) if self._is_log else new
            limits = recalibration.limits_table(self._given, in_units)
            if empty := int(limits.filter(["lower", "upper"]).isna().any(axis=1).sum()):
                note(f"{empty:,} of the {len(limits):,} new intervals are empty, as too few errors were known by then.")
            with atomic_write(Path(path)) as partial:
                if suffix == ".parquet":
                    limits.to_parquet(partial, index=False)
                else:
                    with partial.open("w", encoding="utf-8") as file:
                        text.write_csv(scores.plain(limits), file)
        return self._shown(effect)

    def report(self, path: str | os.PathLike[str] = "audit.html") -> Path:
        """Write one self-contained page: the answer in plain words, figures and tables."""
        from coverlab.audits.page import write

        write(self, Path(path))
        return Path(path)

    @property
    def verdict(self) -> str:
        """The answer, in plain words."""
        return "\n".join(f"{each.tag}. {each.text}" for each in self._answer.statements)

    def __str__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        return card("Audit", {}, self.summary(), text=self.verdict)

    @cached_property
    def _pairs(self) -> Pairs:
        return Pairs(self._found)

    @cached_property
    def _answer(self) -> "Answer":
        from coverlab.audits.answer import Answer

        return Answer(self)

    def _model(self, name: str, option: str = "") -> str:
        if name not in self._pairs.models:
            raise InputError(f"{option}there is no model {name!r}. {choices(name, self._pairs.models)}")
        return name

    def _cuts(self, by: list[str]) -> list[str]:
        """Give those of the columns that are not kept apart anyway."""
        return [name for name in by if name not in self._targets]

    def _summary(self, by: list[str]) -> pd.DataFrame:
        if tuple(by) not in self._summaries:
            table = scores.summarise(self._found, by)
            if self._found.keys["model"].nunique() > 1 or self._baseline is not None:
                table = table.merge(self._pairs.skill(by, self._baseline), "left", ["model", *by])
            self._summaries[tuple(by)] = table if "relative_skill" in table else table.assign(relative_skill=np.nan)
        return self._summaries[tuple(by)]

    def _comparisons(self, by: list[str], most: int | None = None) -> pd.DataFrame:
        """Of the weighted interval score, for each pair among the `most` models that are best."""
        models = self._answer.models[:most]
        tables = {x: self._pairs.compare(*x, by, only_wis=True) for x in itertools.combinations(models, 2)}
        if not (tables := {pair: table for pair, table in tables.items() if len(table)}):
            return pd.DataFrame(columns=["a", "b", *by, *COLUMNS[2:]])
        return (
            pd.concat(tables, names=["a", "b"]).reset_index(["a", "b"]).drop(columns=COLUMNS[:2]).reset_index(drop=True)
        )

    def _columns(self, by: str | Sequence[str]) -> list[str]:
        given = [by] if isinstance(by, str) else list(by)
        found = [name for each in given for name in find_all(str(each), [*self._found.keys, "level"])]
        if clashing := [
            name for name in found if name != "level" and name in (*scores.COLUMNS, *scores.HIDDEN, *COLUMNS, "wis")
        ]:
            raise InputError(
                f"by: the results have a column {clashing[0]!r} of their own. Rename that of the forecasts."
            )
        return [name for name in dict.fromkeys(found) if name not in ("model", "level")]

    def _note_baseline(self) -> None:
        if self._baseline is not None:
            table = self._summary(self._by)
            if unmet := table.loc[table["baseline_ratio"].isna(), "model"].unique().tolist():
                where = " in some groups" * bool(self._by)
                note(f"{self._baseline} shares no forecast{where} with {listed(unmet, 6)}, so that skill is empty.")

    @staticmethod
    def _shown(table: pd.DataFrame) -> pd.DataFrame:
        return table.drop(columns="side") if (table["side"] == "both").all() else table
