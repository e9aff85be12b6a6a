"""What every kind of study answers about its results."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from coverlab.catalogue import states, studies
from coverlab.catalogue.database import Database
from coverlab.catalogue.query import query
from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds import kind_named
from coverlab.names import tidy
from coverlab.results.factors import Factor, factors_of, with_varied
from coverlab.scheduling.backend import Backend
from coverlab_workers.errors import InputError, choices

if TYPE_CHECKING:
    import xarray as xr

    from coverlab.results.compare import Pair
    from coverlab.results.masked import Replicates
    from coverlab_workers.data.panel import Panel
    from coverlab_workers.storage.cubes import Cube
    from coverlab_workers.storage.store import Store

KEYS = ("source", "n", "method", "target", "series", "horizon", "level")
_CAUSES = """
    SELECT f.source, f.n, f.method, f.error, f.cause, f.message, f.traceback, f.replicate, g.count FROM (
        SELECT source, n, method, min(replicate) AS first, count(*) AS count FROM failures WHERE study = ?
        GROUP BY source, n, method, error, cause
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
    # The filter that chose those, such as "method = wald, n = 40". Whatever is made of them states it.
    selection: str = ""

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

    def fits_a_table(self) -> bool:
        """Tell whether `summary` can list all its results."""
        return True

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

    def recorded(self, scenarios: Sequence[StoredScenario]) -> "Iterator[Replicates]":
        """Open the replicates of each scenario in turn."""
        from coverlab.results import masked

        self.backend.check_store()
        return masked.of_scenarios(self, scenarios)

    def differences(self, pairs: "Iterable[Pair]", named: Collection[str]) -> pd.DataFrame | None:
        """Give the paired differences, for a kind whose scores are not stored as they are averaged.

        Of the measures that are `compared_on_request`, only those `named` are needed.
        """
        return None

    def about_failures(self) -> str:
        """Say which replicates the measures are of, where some have failed."""
        return "Each method is scored on the replicates in which it succeeded."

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
            return studies.status(connection, self.name) | states.corrections(connection).get(self.name, {})

    def view(self, view: str) -> pd.DataFrame:
        """Read the study's rows of one of the public views."""
        rows = query(self.database, f"SELECT * FROM {view} WHERE study = ?", [self.name])
        return self.filtered(rows.drop(columns="study"))

    def failure_causes(self) -> pd.DataFrame:
        """Give the first failure of each condition, error and cause, with their `count`."""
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
        scenarios = self._all_scenarios()
        if self.only is not None:
            scenarios = [row for row in scenarios if (row.source, row.n, row.method) in self.only]
        for key, given in wanted.items():
            if given is not None:
                present = (_selector(scenario, key) for scenario in scenarios)
                simple = dict.fromkeys(value for value in present if not isinstance(value, list | dict))
                values = self.among(key, given, list(simple))
                scenarios = [scenario for scenario in scenarios if _selector(scenario, key) in values]
        return scenarios

    def _all_scenarios(self) -> list[StoredScenario]:
        with self.database.reading() as connection:
            return studies.scenarios_of(connection, self.name)

    def factors(self, frame: pd.DataFrame) -> list[Factor]:
        """List the factors by which the rows of such a frame can be selected or laid out."""
        factors = factors_of(self.scenarios(), [key for key in KEYS if key in frame])
        return [factor for factor in factors if factor.role in frame]

    def select(self, frame: pd.DataFrame, wanted: dict[str, Any]) -> pd.DataFrame:
        """Keep the rows with those values, or lists of them, in their keys or their factors."""
        keys = [key for key in KEYS if key in frame]
        factors = {factor.name: factor for factor in self.factors(frame)} if wanted.keys() - keys else {}
        kept = pd.Series(True, frame.index)
        for key, given in wanted.items():
            if key not in (*keys, *factors):
                raise InputError(f"cannot select by {key!r}. {choices(key, [*keys, *factors])}")
            if given is not None and len(frame):
                column = frame[key] if key in keys else factors[key].column(frame)
                kept &= column.isin(self.among(key, given, column.dropna().drop_duplicates().tolist()))
        return frame[kept]

    def as_dataset(self, frame: pd.DataFrame, dimensions: list[str]) -> "xr.Dataset":
        """Turn columns into variables over `dimensions`, with sources and methods in the study's order."""
        if frame.empty:
            raise InputError(f"study {self.name} has no results yet. Wait for it, or run it again.")
        scenarios = self.scenarios()
        dataset = frame.set_index(dimensions).to_xarray()
        return dataset.reindex({key: labels(scenarios, key) for key in ("source", "method")})

    def among(self, key: str, given: Any, present: list[Any]) -> list[Any]:
        """Find a value, or each of a list, among those `present`. Errors of rounding do not count."""
        values = list(given) if isinstance(given, list | tuple) else [given]
        matches = []
        for value in values or [values]:
            alike = [value] if value in present else [other for other in present if tidy(other) == tidy(value)]
            if not alike:
                raise InputError(f"study {self.name} has no {key} {value!r}. {choices(value, tidy(present))}")
            matches += alike
        return matches


def labels(scenarios: list[StoredScenario], key: str) -> list[Any]:
    """List the values of `source`, `n` or `method`, in the study's order."""
    return list(dict.fromkeys(getattr(scenario, key) for scenario in scenarios))


def _selector(scenario: StoredScenario, key: str) -> Any:
    """Give a scenario's `source`, `n` or `method`. In an experiment, n is a factor like any other."""
    return getattr(scenario, key) or scenario.varied["source"].get(key)
