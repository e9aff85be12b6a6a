"""The specification of a coverage study."""

from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from coverlab.studies.base import IntervalStudy, Scenario
from coverlab.studies.data import Cubes
from coverlab.studies.search import SearchableStudy
from coverlab.studies.simulated import Length, SimulatedStudy
from coverlab_workers import limits
from coverlab_workers.engine.summaries import Design
from coverlab_workers.errors import InputError, choices
from coverlab_workers.kinds.sources import Simulated
from coverlab_workers.methods.stored import Stored
from coverlab_workers.spec import Paths, as_tuple, distinct


class CoverageStudy(IntervalStudy, SimulatedStudy, SearchableStudy):
    """Every method on series of every length from every process, scored on futures that continue them.

    Parameters
    ----------
    name : str
        Submitting a study under the same name replaces its definition, and keeps all computed replicates.
    processes, methods : list
        Built-in ones, your own functions or objects, or the lists that `vary` gives.
    n : int or list of int
        Series lengths. A search over `n` needs none.
    horizons : int or list of int, default 1
        A single number H means 1 to H.
    levels : float or list of float, default 0.95
    replicates : int, default 1000
        Series for each condition.
    target_mcse : float, optional
        Stop each condition once the standard error of its coverage is this small, at every horizon and level.
        `replicates` is then the cap, and 200 the floor.
    futures : int, default 1000
        Futures for each series.
    threshold : float, optional
        Values above it are episodes. It adds the view `episode_results`.
    seed : int, default 0
    time_limit : float, default 600
        Seconds after which a replicate with your own code in it is stopped, and fails.
    warnings : {"record", "error"}
        Whether a warning from your own code is recorded in the view `warnings`, or also fails its replicate.
    streams : {2, 1}
        With 2, the random numbers of your own code follow from the seed, the factors and the replicate alone. 1 gives
        those that also depend on the code. If it is not given, a study that has replicates under 1 keeps them.
    common : str or list of str, optional
        Factors that are left out of the stream of your own generator or process, so that their levels share random
        numbers.
    depends : path or list of paths, optional
        Files, folders or patterns whose contents count as part of your code. They travel with it.
    aims : str, optional
        What the study is for, in your own words. The report begins with it.
    search : Search, optional
        Look for the values of some factors, in place of listing them. `replicates` is then the budget of each search.

    Examples
    --------
    >>> import coverlab as cl
    >>> study = cl.CoverageStudy(
    ...     name="ma2",
    ...     processes=cl.vary(cl.processes.Arima(ma=[-0.3, 0.7]), errors=["normal", "exponential"]),
    ...     methods=[cl.methods.BoxJenkins(order=(0, 0, 2)), cl.methods.Sieve()],
    ...     n=[50, 100], horizons=3,
    ... )
    >>> study.horizons
    (1, 2, 3)
    """

    kind = "coverage"

    n: Annotated[tuple[Length, ...], BeforeValidator(as_tuple), AfterValidator(distinct)] = ()
    futures: Paths = 1000
    target_mcse: Annotated[float, Field(gt=0, lt=0.5)] | None = None

    @model_validator(mode="after")
    def _has_lengths(self) -> Self:
        if not (self.n or "n" in self._searched_names()):
            raise InputError(
                "n: must have at least 1 value, not []." if "n" in self.model_fields_set else "n is missing."
            )
        return self

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        if (values := self.futures * self.horizons[-1]) > limits.PATH_VALUES:
            raise InputError(
                f"futures x the largest horizon is {values:,}, and the limit is {limits.PATH_VALUES:,}. Lower either."
            )
        return self

    def _scenarios(self, cubes: Cubes | None = None) -> list[Scenario]:
        self._check_sources([process.name for process in self.processes])
        if len({process.joint for process in self.processes}) > 1:
            raise InputError("some processes have one series and some have two. Put them in separate studies.")
        scenarios = []
        for process in self._checked():
            methods = [
                self._prepared(method, process.period, process.name, joint=process.joint) for method in self.methods
            ]
            for method in methods:
                if isinstance(method, Stored):
                    raise InputError(f"method {method.name} has forecasts of real series. Use it in a backtest.")
                for role, names in (("regressors", method.regressor_names()), ("covariates", method.covariate_names())):
                    if lacking := [name for name in names if name not in process.inputs]:
                        cure = choices(lacking[0], process.inputs) if process.inputs else "Remove them."
                        raise InputError(
                            f"method {method.name} has {role}, and {process.name} lacks {lacking[0]!r}. {cure}"
                        )
            for n in self.n:
                source = Simulated(process, n, self.futures)
                for condition in (self._condition(source, method) for method in methods):
                    scenarios.append(self._scenario(process, n, condition, Design(condition.scores(), self.horizons)))
        return scenarios
