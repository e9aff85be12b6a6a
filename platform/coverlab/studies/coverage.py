"""Coverage studies: methods against simulated processes."""

from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from coverlab.studies.base import Claim, Study, check_conditions
from coverlab.studies.components import build, placed
from coverlab.studies.data import Cubes
from coverlab_workers import limits
from coverlab_workers.errors import InputError
from coverlab_workers.intervals import IntervalCondition
from coverlab_workers.processes.base import Process
from coverlab_workers.sources import Simulated
from coverlab_workers.spec import Paths, as_tuple, distinct
from coverlab_workers.tally import Design

Length = Annotated[int, Field(ge=2, le=limits.LENGTH)]


class CoverageStudy(Study):
    """Every method on series of every length from every process, scored on futures that continue them.

    Parameters
    ----------
    name : str
        Submitting a study under the same name replaces its definition, and keeps all computed replicates.
    processes, methods : list
        Built-in ones, your own functions or objects, or the lists that `vary` gives.
    n : int or list of int
        Series lengths.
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
    seed : int, default 0
    time_limit : float, default 600
        Seconds after which a replicate with your own code in it is stopped, and fails.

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

    processes: Annotated[tuple[Process, ...], PlainValidator(lambda given: build("process", given))]
    n: Annotated[tuple[Length, ...], Field(min_length=1), BeforeValidator(as_tuple), AfterValidator(distinct)]
    replicates: Annotated[int, Field(ge=1, le=limits.REPLICATES)] = 1000
    futures: Paths = 1000
    target_mcse: Annotated[float, Field(gt=0, lt=0.5)] | None = None

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        check_conditions(len(self.processes) * len(self.n) * len(self.methods))
        if (values := self.futures * self.horizons[-1]) > limits.PATH_VALUES:
            raise InputError(
                f"futures x the largest horizon is {values:,}, and the limit is {limits.PATH_VALUES:,}. Lower either."
            )
        return self

    def claims(self, cubes: Cubes | None = None) -> list[Claim]:
        self._check_sources([process.name for process in self.processes])
        claims = []
        for process in self.processes:
            with placed(f"process {process.name}"):
                process.check()
            methods = [self._prepared(method, process.period, process.name) for method in self.methods]
            if needy := next((method for method in methods if method.regressor_names()), None):
                raise InputError(f"method {needy.name} has regressors, which a simulated process lacks. Remove them.")
            for n in self.n:
                source = Simulated(process, n, self.futures)
                for method in methods:
                    condition = IntervalCondition(source, method, self.horizons, self.levels, self.seed)
                    claim = Claim(
                        condition=condition,
                        replicates=self.replicates,
                        design=Design(condition.scores(), self.horizons),
                        source=process.name,
                        n=n,
                        method=method.name,
                        source_params={"type": process.type, **process.parameters()},
                        method_params={"type": method.type, **method.parameters()},
                        varied={"source": process._varied, "method": method._varied},
                    )
                    claims.append(claim)
        return claims
