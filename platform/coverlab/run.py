"""A handle on one study: running, finished, or stopped."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import warn

import pandas as pd

from coverlab.catalogue import studies
from coverlab.results import pivot
from coverlab.results.base import Results
from coverlab.results.notes import of_users_code
from coverlab.results.printed_tables import Table
from coverlab.results.waiting import Waiter, current_status
from coverlab.scheduling.backend import Backend
from coverlab_workers.display import card
from coverlab_workers.errors import InputError, Note

if TYPE_CHECKING:
    import xarray as xr

    from coverlab.scheduling.runner import Runner
    from coverlab.scoring.scores import Scores
    from coverlab_workers.engine.conditions import Condition


class Run:
    """Returned by `Client.submit` and `Client.run`. Its results are those recorded so far.

    Attributes
    ----------
    name : str
    """

    def __init__(
        self,
        name: str,
        backend: Backend,
        runner: Runner | None = None,
        conditions: Mapping[str, Condition] | None = None,
    ) -> None:
        self.name = name
        self._backend = backend
        self._runner = runner
        self._conditions = conditions or {}

    @property
    def _results(self) -> Results:
        """Found anew each time, since a study of another kind may have taken the name."""
        return Results.of(self.name, self._backend)

    def __repr__(self) -> str:
        status = self.status()
        done, planned = status["replicates_done"], status["replicates_planned"]
        return f"<Run {self.name!r}: {status['state']}, {done:,} of {planned:,} replicates>"

    def _repr_html_(self) -> str:
        status = self.status()
        facts = {"kind": status["kind"], "state": status["state"], "failures": status["failures"]}
        facts["replicates"] = f"{status['replicates_done']:,} of {status['replicates_planned']:,}"
        head = card(f"Run {self.name}", facts)
        with suppress(InputError):  # it has no results yet, or is an ingestion
            return head + self.table()._repr_html_()
        return head

    def status(self) -> dict[str, Any]:
        """The study's row of the view `studies`, without its specification and versions."""
        return current_status(self._backend.database, self.name)

    def wait(self, timeout: float | None = None, *, progress: bool | None = None) -> Run:
        """Block until the study ends, and return this run.

        Ctrl-C stops a study that this client runs, and keeps what is done. Any other goes on.

        Parameters
        ----------
        timeout : float, optional
            Seconds after which to raise `TimeoutError`. The study goes on.
        progress : bool, optional
            Whether to show a bar. By default only on a terminal or in a notebook.

        Raises
        ------
        RunError
            If the study was cancelled or interrupted, or a condition has only failures.
        """
        Waiter(self.name, self._backend.database, self._runner).wait(timeout, progress)
        for note in of_users_code(self._results):
            warn(note, Note, stacklevel=2)
        return self

    def cancel(self) -> bool:
        """Stop the study, wherever it runs, and say whether it was running or queued. What is finished is kept."""
        with self._backend.database.writing() as connection:
            return studies.cancel(connection, self.name)

    def summary(self) -> pd.DataFrame:
        """A row for each source, n, method, horizon and level. Varied parameters are columns.

        An experiment has a row for each source, method, target, measure and level, and a column for each factor.
        Of a forecast study, its rows of the view `forecasts`; of an ingestion, the cube's rows of `files`.
        Of an analysis, its rows of `analysis_results`, or else a row for each cell and time.
        """
        return self._results.summary()

    def found(self) -> pd.DataFrame:
        """What the study's `search` found: its rows of the view `search_results`. They are there once it has ended."""
        from coverlab.results.searches import found

        return found(self._results)

    def episodes(self) -> pd.DataFrame:
        """Of a study with a `threshold`: coverage in episodes and in calm, alarms, and the Brier and log scores."""
        return self._results.episodes()

    def failures(self) -> pd.DataFrame:
        """A row for each replicate that failed, with its cause."""
        return self._results.view("failures")

    def warnings(self) -> pd.DataFrame:
        """The warnings of your own code: a row for each condition and kind, with the `count` of replicates.

        Messages that differ only in their numbers are of one kind.
        """
        return self._results.view("warnings")

    def estimates(self) -> pd.DataFrame:
        """Of an experiment: a row for each replicate, method, target and level, with a column for each factor."""
        return self._results.estimates()

    def details(self, *names: str) -> pd.DataFrame:
        """What the methods chose or met, such as orders and convergence: all their details, or those named.

        A row for each source, n, method and `detail` has its `total` and `mean` over the `replicates` that gave it.
        """
        from coverlab.results.details import details

        return details(self._results, names or None)

    def dataset(self) -> xr.Dataset:
        """The results as arrays, as they are exported to netCDF.

        Those of an analysis lie on the grid of its data, and are read only as they are used. A measure of a variable is
        named as in `cloudlow_trend`.
        """
        self._results.require_replicates("dataset")
        return self._results.dataset("results")

    def map(self, *, source: Any = None, method: Any = None) -> xr.Dataset:
        """A gridded backtest's scores, or a gridded study's forecasts, by latitude and longitude.

        `source` and `method` select as they do in `replicates`. Equal-area cells are copied into their squares.
        """
        from coverlab.results.maps import cell_map

        return cell_map(self._results, source=source, method=method)

    def replicates(self, *, source: Any = None, n: Any = None, method: Any = None) -> xr.Dataset:
        """Every replicate's limits, scores and details, read from the store only as they are used.

        The dimensions are source, n, method, replicate, horizon and level. A list selects along one of the
        first three, and a single value drops it. `status` is 0 for a replicate that is not recorded yet, 1 if
        it was scored and 2 if it failed; the others are NaN unless it is 1.

        An experiment has the dimension target in place of n and horizon.

        To select a method afterwards write `.sel({"method": "sieve"})`. As a keyword, `method` means something
        else to xarray, which may ignore it in silence.
        """
        from coverlab.results.replicates import combined

        return combined(self._results, source=source, n=n, method=method)

    def compare(
        self, a: str, b: str, *, test: str | None = None, measures: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Method `a` less method `b` on the draws where both were scored: `difference`, its `mcse`, and `pairs`.

        With `test="wilcoxon"` it is the signed-rank test of Wilcoxon (1945) instead. A pair is then a series or a
        process, with its mean over all horizons. `statistic` is the smaller sum of ranks. `p_value` is two-sided,
        and NaN for series that move together, such as the cells of a grid.

        `measures` chooses the rows. These come only if they are named: "bias", "mae", "mse", "mase" and "log_score";
        and in an experiment "relative_precision", by how many percent `a` is more precise. Each factor is a column.
        """
        from coverlab.results.compare import compare

        return compare(self._results, a, b, test, measures)

    def replay(
        self,
        replicate: int,
        *,
        source: Any = None,
        n: int | None = None,
        method: Any = None,
        run_stored_code: bool = False,
    ) -> xr.Dataset:
        """Run one replicate in this process, and return its results and any series that it saw, `history`.

        Name the source, n and method where the study has several. Your own method or process, if it cannot be
        imported, is passed in place of its label. A replicate that failed raises its error again.

        A queued study's code is also in the store. If this machine lacks it or it has been edited, `run_stored_code`
        lets that copy run here, with your rights. Allow it only if you trust whoever can write to the catalogue.
        """
        return self._prepare_replay(replicate, lambda _: run_stored_code, source=source, n=n, method=method)()

    def _prepare_replay(self, replicate: int, agrees: Callable[[str], bool], **which: Any) -> Callable[[], xr.Dataset]:
        """In two steps, so that the command line can tell a wrong request from the replicate's own error."""
        from coverlab.results import rebuilding, replay

        results = self._results
        rebuilt = rebuilding.Rebuilder(results, self._conditions, agrees, ("process", "method")).rebuild(
            replicate, **which
        )
        return lambda: replay.evaluate(results, rebuilt)

    def data(self, replicate: int, *, source: Any = None, n: int | None = None, run_stored_code: bool = False) -> Any:
        """Make the data of one replicate again, in this process, and return them as a method gets them.

        Of an experiment, they are what the generator returns, or the `data` of its `Sample`. Of the other kinds they
        are the series, as an array. The arguments are those of `replay`.
        """
        from coverlab.results import rebuilding, replay

        results = self._results
        rebuilder = rebuilding.Rebuilder(results, self._conditions, lambda _: run_stored_code, ("process",))
        return replay.data(results, rebuilder.rebuild(replicate, source=source, n=n))

    def score(
        self,
        *,
        on_failure: str | Mapping[str, str] = "omit",
        measures: Mapping[str, Callable[[pd.DataFrame], Any]] | None = None,
        truth: Any = None,
        null: Any = None,
    ) -> Scores:
        """Score an experiment's stored outputs, as `coverlab.score` does. It computes no replicate.

        `truth` and `null` are by default the study's.
        """
        from coverlab.scoring.scores import of_run

        return of_run(self._results, on_failure, measures, {"truth": truth, "null": null})

    def table(
        self,
        measures: str | Sequence[str] | None = None,
        *,
        down: Any = None,
        across: str | Sequence[str] | None = None,
        **select: Any,
    ) -> Table:
        """A table for a paper, rounded to what the standard errors support. It shows failures, if there are any.

        Parameters
        ----------
        measures : str or list of str, optional
            By default coverage and length, a test's rejection rate, or the forecasts.
        down : str or list of str, optional
            What runs down the side: factors, or any of "method", "source", "n", "target", "horizon" and "level".
            Whatever else tells the rows apart is added. If the study has a factor called `down`, this selects.
        across : str or list of str, optional
            The same for the top, or "none". By default the methods, if they fit a page.
        **select
            A value or a list for any of those, or for `series`.
        """
        return pivot.table(self._results, measures, across, down, **select)

    def report(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write one page with the verdicts, figures, tables and design, and return its path: by default NAME.html."""
        from coverlab.report.page import write

        write(self._results, path := Path(path or f"{self.name.replace('/', '-')}.html"))
        return path

    def bundle(self, path: str | os.PathLike[str] | None = None, *, check: bool = True) -> Path:
        """Write what a journal asks for as one zip file, and return its path: by default NAME.zip.

        It has the study file, your code, the data, the versions, the results, every replicate and the report. Unless
        `check` is false, a few replicates are first computed again from it, in another folder.
        """
        from coverlab.bundles.writing import write

        path = Path(path or f"{self.name.replace('/', '-')}.zip")
        write(self._results, path, check=check, submitted_here=self._conditions.values())
        return path

    def export(self, path: str | os.PathLike[str], what: str = "results") -> None:
        """Write "results", "forecasts", "series", "episodes", "replicates", "estimates", "failures" or "warnings".

        Of a study with a search, "found" is what that found.

        The endings .csv, .parquet and .nc keep every digit. The endings .tex, .md and .xlsx give a rounded table.
        """
        from coverlab.results.export import export

        export(self._results, Path(path), what)
