"""What every kind of study answers about its results."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd
import sqlalchemy as sa

from coverlab.catalogue import ledger, studies, warning_flags
from coverlab.catalogue.database import Database
from coverlab.catalogue.query import query
from coverlab.kinds import kind_named
from coverlab.names import scenario_name
from coverlab.scheduling.backend import Backend
from coverlab_workers.errors import KEEPS_STATE, NOT_REPRODUCIBLE, InputError, choices, listed

if TYPE_CHECKING:
    import xarray as xr

    from coverlab_workers.data.panel import Panel
    from coverlab_workers.storage.cubes import Cube
    from coverlab_workers.storage.paths import StorePath
    from coverlab_workers.storage.store import Store

KEYS = ("source", "n", "method", "target", "series", "horizon", "level")
_MAX_NOTES = 6
_CAUSES = """
    SELECT f.source, f.n, f.method, f.error, f.message, f.traceback, f.replicate, g.count FROM (
        SELECT source, n, method, min(replicate) AS first, count(*) AS count FROM failures WHERE study = ?
        GROUP BY source, n, method, error, message
    ) AS g JOIN failures f ON f.source = g.source AND f.method = g.method AND f.replicate = g.first
        AND coalesce(f.n, 0) = coalesce(g.n, 0)
    WHERE f.study = ? ORDER BY g.count DESC, f.source, f.n, f.method, f.replicate"""


@dataclass(frozen=True)
class Results:
    """A study as the catalogue and the store have it. Each kind derives its own, and refuses what it lacks."""

    main_view: ClassVar[str]
    # What to read in place of something that this kind lacks.
    advice: ClassVar[str]
    # False if its blocks are only steps towards a result, and nothing to look at.
    has_replicates: ClassVar[bool] = True
    # False if its results are not estimates that `Run.table` can lay out.
    has_scores: ClassVar[bool] = True
    # The values of `test` that `Run.compare` takes.
    comparisons: ClassVar[tuple[str | None, ...]] = ()
    # The measures that it leaves out unless they are named.
    compared_on_request: ClassVar[tuple[str, ...]] = ()
    # The columns and rows of the summary that a terminal shows. CSV and JSON have them all.
    headlines: ClassVar[tuple[str, ...]] = ()
    most_lines: ClassVar[int | None] = None

    name: str
    backend: Backend
    # The source, n and method of each condition to show, if not all are wanted.
    only: frozenset[tuple[str, int | None, str]] | None = None

    @staticmethod
    def of(name: str, backend: Backend) -> "Results":
        with backend.database.reading() as connection:
            kind = studies.status(connection, name)["kind"]
        return kind_named(kind).results(name, backend)

    def summary(self) -> pd.DataFrame:
        """The main view, with a column for each varied parameter."""
        return with_varied(self.rows(), self.scenarios())

    def rows(self) -> pd.DataFrame:
        return self.view(self.main_view).drop(columns=["source_params", "method_params", "condition"], errors="ignore")

    def scores(self) -> pd.DataFrame:
        """A row for each condition, horizon and level, and a column for each measure and for its `_mcse`."""
        return self.rows()

    def for_terminal(self) -> list[pd.DataFrame]:
        """The tables that a command prints when the study ends."""
        summary = self.summary().filter(self.headlines)
        blank = [name for name in ("n", "probability") if name in summary and summary[name].isna().all()]
        quiet = ["warned"] if "warned" in summary and not summary["warned"].any() else []
        return [summary.drop(columns=blank + quiet)]

    def episodes(self) -> pd.DataFrame:
        raise self.lacks("episodes")

    def by_series(self) -> pd.DataFrame:
        raise self.lacks("results by series")

    def forecasts(self) -> pd.DataFrame:
        raise self.lacks("forecasts")

    def estimates(self) -> pd.DataFrame:
        raise self.lacks("estimates by replicate")

    def cube(self) -> "Cube":
        """Its result, as the data of another study."""
        raise self.lacks("result that can serve as a cube")

    def arrange(self, stored: "xr.Dataset", scenario: Any) -> "xr.Dataset":
        """A scenario's stored arrays, or a replay's, as users see them."""
        return stored

    def differences(self, first: Any, second: Any) -> pd.DataFrame | None:
        """Two scenarios' paired differences, for a kind whose scores are not stored as they are averaged."""
        return None

    def warning_notes(self) -> list[str]:
        """A sentence on each method's commonest warnings, and on whatever else is suspect in the user's code."""
        found, notes = self.view("warnings"), []
        isolated, found = found[found["category"] == KEEPS_STATE], found[found["category"] != KEEPS_STATE]
        if len(unknown := found[found["category"] == warning_flags.UNKNOWN]):
            notes.append(f"{listed(list(unknown['method'].unique()), 4)}: {unknown['message'].iloc[0]}")
        groups = found.drop(unknown.index).groupby(["method", "category"], sort=False)
        for (method, category), rows in sorted(groups, key=lambda group: -group[1]["count"].sum())[:_MAX_NOTES]:
            first, count = rows.iloc[0], rows.groupby(["source", "n"], dropna=False)["count"].max().sum()
            place = scenario_name(method, first["source"], None if pd.isna(first["n"]) else first["n"])
            if category == NOT_REPRODUCIBLE:
                notes.insert(0, f"{place} is not reproducible: {first['message']}")
            else:
                some = "at least " if rows.duplicated(["source", "n"]).any() else ""
                notes.append(
                    f"{method} gave a {category} in {some}{count:,} of its replicates, such as number "
                    f"{first['first_replicate']} of {place}: {first['message']}"
                )
        more = ["There are more kinds of warning in the view `warnings`."] if groups.ngroups > _MAX_NOTES else []
        return self._identical_data_notes() + notes + more + _state_notes(isolated)

    def _identical_data_notes(self) -> list[str]:
        with self.database.reading() as connection:
            rows = ledger.with_identical_data(connection, self.name)
        shown = None if self.only is None else {(source, n) for source, n, _ in self.only}
        rows = [row for row in rows if shown is None or (row.source, row.n) in shown]
        names = dict.fromkeys(row.source if row.n is None else f"{row.source} with n = {row.n}" for row in rows)
        if not names:
            return []
        return [
            f"every replicate of {listed(list(names), 4)} has the same data, so the results and their standard errors "
            "say nothing of other samples. If that is not meant, draw the data from the argument `rng`, and do not set "
            "a seed."
        ]

    def by_cell(self, panels: "dict[str, Panel]") -> "xr.Dataset":
        """The results of those sources, by latitude and longitude."""
        raise self.lacks("results by cell")

    def dataset(self, what: str) -> "xr.Dataset":
        """The "results", "series" or "episodes", as arrays."""
        frame = {"series": self.by_series, "episodes": self.episodes}.get(what, self.rows)()
        frame = frame.dropna(axis=1, how="all") if len(frame) else frame
        return self.as_dataset(frame, [name for name in (*KEYS, "measure") if name in frame])

    def lacks(self, what: str) -> InputError:
        return InputError(f"{self.name} is of the kind {self.status()['kind']}, so it has no {what}. {self.advice}")

    def require_replicates(self, what: str) -> None:
        if not self.has_replicates:
            raise self.lacks(what)

    # For a kind that stores more than its replicates and the rows of its scenarios.

    def folders(self) -> "list[StorePath]":
        """The study's own folders in the store, which are deleted with it."""
        return []

    def needed(self, connection: sa.Connection) -> set[str]:
        """The names of those that it still needs."""
        return set()

    def damaged(self) -> list[tuple[str, str]]:
        """The type and the path of whatever is damaged in those folders."""
        return []

    def require_replaceable(self, source: sa.Connection, target: sa.Connection) -> None:
        """Refuse a copy by which the target's study of this name would lose something."""

    def copy_files(self, source: sa.Connection, target: "Store") -> None: ...

    def copy_rows(self, source: sa.Connection, target: sa.Connection) -> None: ...

    def delete_rows(self, connection: sa.Connection) -> None: ...

    # For all kinds.

    @property
    def database(self) -> Database:
        return self.backend.database

    @property
    def store(self) -> "Store":
        return self.backend.store

    def status(self) -> dict[str, Any]:
        with self.database.reading() as connection:
            return studies.status(connection, self.name)

    def view(self, view: str) -> pd.DataFrame:
        """The study's rows of one of the public views."""
        rows = query(self.database, f"SELECT * FROM {view} WHERE study = ?", [self.name])
        return self.filtered(rows.drop(columns="study"))

    def failure_causes(self) -> pd.DataFrame:
        """For each condition, error and message: the first failure, and their `count`."""
        return self.filtered(query(self.database, _CAUSES, [self.name, self.name]))

    def filtered(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows of the conditions in `only`."""
        if self.only is None or frame.empty:
            return frame
        keys = ["source", "method", "n"] if "n" in frame and frame["n"].notna().all() else ["source", "method"]
        wanted = [(source, method, n)[: len(keys)] for source, n, method in self.only]
        return frame[pd.MultiIndex.from_frame(frame[keys]).isin(wanted)].reset_index(drop=True)

    def scenarios(self, **wanted: Any) -> list[Any]:
        """The scenarios with that `source`, `n` and `method`. Each is a value, a list of them, or None for any."""
        with self.database.reading() as connection:
            scenarios = studies.scenarios_of(connection, self.name)
        scenarios = [each for each in scenarios if self.only is None or (each.source, each.n, each.method) in self.only]
        for key, given in wanted.items():
            if given is not None:
                # In an experiment, n is a factor like any other.
                own = [getattr(each, key) or each.varied["source"].get(key) for each in scenarios]
                values = self.among(key, given, list(dict.fromkeys(x for x in own if not isinstance(x, list | dict))))
                scenarios = [each for each, value in zip(scenarios, own, strict=True) if value in values]
        return scenarios

    def select(self, frame: pd.DataFrame, wanted: dict[str, Any]) -> pd.DataFrame:
        """The rows with those values, or lists of them."""
        kept = pd.Series(True, frame.index)
        for key, given in wanted.items():
            if key not in (keys := [each for each in KEYS if each in frame]):
                raise InputError(f"cannot select by {key!r}. {choices(key, keys)}")
            if given is not None and len(frame):
                kept &= frame[key].isin(self.among(key, given, frame[key].dropna().unique().tolist()))
        return frame[kept]

    def as_dataset(self, frame: pd.DataFrame, dimensions: list[str]) -> "xr.Dataset":
        """Columns as variables over `dimensions`, with sources and methods in the study's order."""
        if frame.empty:
            raise InputError(f"study {self.name} has no results yet. Wait for it, or run it again.")
        scenarios = self.scenarios()
        dataset = frame.set_index(dimensions).to_xarray()
        return dataset.reindex({key: labels(scenarios, key) for key in ("source", "method")})

    def among(self, key: str, given: Any, present: list[Any]) -> list[Any]:
        """A value or a list of them, as a list. Each must be `present`."""
        values = list(given) if isinstance(given, list | tuple) else [given]
        for value in values or [values]:
            if value not in present:
                raise InputError(f"study {self.name} has no {key} {value!r}. {choices(value, present)}")
        return values


def _state_notes(warnings: pd.DataFrame) -> list[str]:
    """Say why replicates had processes of their own."""
    return [
        f"{reason}. So each replicate of {listed(list(rows['method'].unique()), 4)} on "
        f"{listed(list(rows['source'].unique()), 4)} began from a fresh import of your code, with nothing left by "
        "another. That is slower than code which keeps no state."
        for reason, rows in list(warnings.groupby("message", sort=False))[:_MAX_NOTES]
    ]


def labels(scenarios: list[Any], key: str) -> list[Any]:
    """The values of `source`, `n` or `method`, in the study's order."""
    return list(dict.fromkeys(getattr(scenario, key) for scenario in scenarios))


def with_varied(frame: pd.DataFrame, scenarios: list[Any]) -> pd.DataFrame:
    varied = {role: {getattr(each, role): each.varied[role] for each in scenarios} for role in ("source", "method")}
    keys = {role: list(dict.fromkeys(key for each in varied[role].values() for key in each)) for role in varied}
    taken = [*frame.columns, *keys["source"], *keys["method"]]
    for role in varied:
        for key in reversed(keys[role]):
            values = [varied[role].get(label, {}).get(key) for label in frame[role]]
            values = [tuple(x) if isinstance(x, list) else x for x in values]  # so that they can be grouped by
            frame.insert(frame.columns.get_loc(role) + 1, key if taken.count(key) == 1 else f"{role}_{key}", values)
    return frame
