"""What every kind of study answers about its results."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from coverlab.catalogue import studies
from coverlab.catalogue.database import Database
from coverlab.catalogue.query import query
from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds import kind_named
from coverlab.scheduling.backend import Backend
from coverlab_workers.errors import InputError, choices

if TYPE_CHECKING:
    import xarray as xr

    from coverlab.results.compare import Pair
    from coverlab_workers.data.panel import Panel
    from coverlab_workers.storage.cubes import Cube
    from coverlab_workers.storage.store import Store

KEYS = ("source", "n", "method", "target", "series", "horizon", "level")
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
        """Read the main view, with a column for each varied parameter."""
        return with_varied(self.rows(), self.scenarios())

    def rows(self) -> pd.DataFrame:
        return self.view(self.main_view).drop(columns=["source_params", "method_params", "condition"], errors="ignore")

    def scores(self) -> pd.DataFrame:
        """Give a row for each condition, horizon and level, and a column for each measure and for its `_mcse`."""
        return self.rows()

    def for_terminal(self) -> list[pd.DataFrame]:
        """Give the tables that a command prints when the study ends."""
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
        """Give its result, as the data of another study."""
        raise self.lacks("result that can serve as a cube")

    def arrange(self, stored: "xr.Dataset", scenario: StoredScenario) -> "xr.Dataset":
        """Lay out a scenario's stored arrays, or a replay's, as users see them."""
        return stored

    def differences(self, pairs: "Iterable[Pair]") -> pd.DataFrame | None:
        """Give the paired differences, for a kind whose scores are not stored as they are averaged."""
        return None

    def by_cell(self, panels: "dict[str, Panel]") -> "xr.Dataset":
        """Lay out the results of those sources, by latitude and longitude."""
        raise self.lacks("results by cell")

    def dataset(self, what: str) -> "xr.Dataset":
        """Give the "results", "series" or "episodes", as arrays."""
        frame = {"series": self.by_series, "episodes": self.episodes}.get(what, self.rows)()
        frame = frame.dropna(axis=1, how="all") if len(frame) else frame
        return self.as_dataset(frame, [name for name in (*KEYS, "measure") if name in frame])

    def lacks(self, what: str) -> InputError:
        return InputError(f"{self.name} is of the kind {self.status()['kind']}, so it has no {what}. {self.advice}")

    def require_replicates(self, what: str) -> None:
        if not self.has_replicates:
            raise self.lacks(what)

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
        """Read the study's rows of one of the public views."""
        rows = query(self.database, f"SELECT * FROM {view} WHERE study = ?", [self.name])
        return self.filtered(rows.drop(columns="study"))

    def failure_causes(self) -> pd.DataFrame:
        """Give the first failure of each condition, error and message, with their `count`."""
        return self.filtered(query(self.database, _CAUSES, [self.name, self.name]))

    def filtered(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Keep the rows of the conditions in `only`."""
        if self.only is None or frame.empty:
            return frame
        keys = ["source", "method", "n"] if "n" in frame and frame["n"].notna().all() else ["source", "method"]
        wanted = [(source, method, n)[: len(keys)] for source, n, method in self.only]
        return frame[pd.MultiIndex.from_frame(frame[keys]).isin(wanted)].reset_index(drop=True)

    def scenarios(self, **wanted: Any) -> list[StoredScenario]:
        """Read the scenarios with that `source`, `n` and `method`. Each is a value, a list of them, or None for any."""
        with self.database.reading() as connection:
            scenarios = studies.scenarios_of(connection, self.name)
        if self.only is not None:
            scenarios = [row for row in scenarios if (row.source, row.n, row.method) in self.only]
        for key, given in wanted.items():
            if given is not None:
                present = (_selector(scenario, key) for scenario in scenarios)
                simple = dict.fromkeys(value for value in present if not isinstance(value, list | dict))
                values = self.among(key, given, list(simple))
                scenarios = [scenario for scenario in scenarios if _selector(scenario, key) in values]
        return scenarios

    def select(self, frame: pd.DataFrame, wanted: dict[str, Any]) -> pd.DataFrame:
        """Keep the rows with those values, or lists of them."""
        keys = [key for key in KEYS if key in frame]
        kept = pd.Series(True, frame.index)
        for key, given in wanted.items():
            if key not in keys:
                raise InputError(f"cannot select by {key!r}. {choices(key, keys)}")
            if given is not None and len(frame):
                kept &= frame[key].isin(self.among(key, given, frame[key].dropna().unique().tolist()))
        return frame[kept]

    def as_dataset(self, frame: pd.DataFrame, dimensions: list[str]) -> "xr.Dataset":
        """Turn columns into variables over `dimensions`, with sources and methods in the study's order."""
        if frame.empty:
            raise InputError(f"study {self.name} has no results yet. Wait for it, or run it again.")
        scenarios = self.scenarios()
        dataset = frame.set_index(dimensions).to_xarray()
        return dataset.reindex({key: labels(scenarios, key) for key in ("source", "method")})

    def among(self, key: str, given: Any, present: list[Any]) -> list[Any]:
        """Give a value or a list of them as a list. Each must be `present`."""
        values = list(given) if isinstance(given, list | tuple) else [given]
        for value in values or [values]:
            if value not in present:
                raise InputError(f"study {self.name} has no {key} {value!r}. {choices(value, present)}")
        return values


def labels(scenarios: list[StoredScenario], key: str) -> list[Any]:
    """List the values of `source`, `n` or `method`, in the study's order."""
    return list(dict.fromkeys(getattr(scenario, key) for scenario in scenarios))


def with_varied(frame: pd.DataFrame, scenarios: list[StoredScenario]) -> pd.DataFrame:
    """Insert a column for each varied parameter, after the column of its source or its method."""
    varied = {role: _varied(scenarios, role) for role in ("source", "method")}
    taken = [*frame.columns, *varied["source"], *varied["method"]]
    for role, parameters in varied.items():
        codes, distinct = pd.factorize(frame[role], use_na_sentinel=False)
        for key, by_label in reversed(parameters.items()):
            values = pd.Series([by_label.get(label) for label in distinct]).take(codes)
            name = key if taken.count(key) == 1 else f"{role}_{key}"
            frame.insert(frame.columns.get_loc(role) + 1, name, values.set_axis(frame.index))
    return frame


def _varied(scenarios: list[StoredScenario], role: str) -> dict[str, dict[str, Any]]:
    """Give each varied parameter's values, by label. A list becomes a tuple, so that it can be grouped by."""
    parameters: dict[str, dict[str, Any]] = {}
    for scenario in scenarios:
        for key, value in scenario.varied[role].items():
            parameters.setdefault(key, {})[getattr(scenario, role)] = tuple(value) if isinstance(value, list) else value
    return parameters


def _selector(scenario: StoredScenario, key: str) -> Any:
    """Give a scenario's `source`, `n` or `method`. In an experiment, n is a factor like any other."""
    return getattr(scenario, key) or scenario.varied["source"].get(key)
