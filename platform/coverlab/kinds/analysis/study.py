"""The specification of an analysis."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from coverlab.studies.base import Aims, Scenario, Study
from coverlab.studies.code import CommonKey, DependsKey, StreamsKey
from coverlab.studies.components import build, error_context
from coverlab.studies.data import Cubes, Data, as_data
from coverlab_workers.errors import InputError
from coverlab_workers.kinds.analysis import CellCondition
from coverlab_workers.spec import as_tuple
from coverlab_workers.steps import STEPS
from coverlab_workers.steps.base import Step
from coverlab_workers.steps.nodes import Node
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.usercode.component import UserCode

_MAX_STEPS = 30
_NOT_HERE = {
    "fill": "its steps allow for gaps, and filled values would make a trend's interval too short",
    "period": "its steps take the seasons from the dates, or from their key `by`",
    "cases": "that is for forecasts",
    "joint": "that is for backtests",
}


def _steps(given: Any) -> tuple[Step, ...]:
    """They run in order, so unlike methods they may repeat, and cannot be varied."""
    if not 1 <= len(items := as_tuple(given)) <= _MAX_STEPS:
        raise InputError(f"an analysis needs from 1 to {_MAX_STEPS} steps.")
    made: list[Step] = []
    for number, item in enumerate(items, start=1):
        if isinstance(item, tuple) or (isinstance(item, dict) and "vary" in item):
            raise InputError(
                f"step {number}: steps run one after another, and cannot be varied. Write a study for each."
            )
        made += [step.model_copy() for step in build("step", item, STEPS, first=number)]
    return tuple(made)


class Analysis(Study):
    """Steps such as anomalies and trends, run in order over every cell of a grid or a cube.

    Parameters
    ----------
    name : str
    data : Data, dict, path or xarray object
        Its variables must have one grid and one time step.
    steps : list
        Those of `coverlab.steps`, or your own functions.
    seed : int, default 0
    time_limit : float, default 600
        Seconds after which your own function is stopped, and its cell fails.
    warnings : {"record", "error"}
        Whether a warning from your own code is recorded in the view `warnings`, or also fails its cell.
    streams, common, depends, aims
        As for `CoverageStudy`.

    Examples
    --------
    >>> import coverlab as cl
    >>> study = cl.Analysis(name="trends", data=cl.Data(cube="clouds"), steps=[cl.steps.Anomaly(), cl.steps.Trend()])
    """

    kind = "analysis"
    # To the engine, the user's step is its condition's method.
    _registries = {"step": STEPS, "method": STEPS}  # noqa: RUF012

    seed: Annotated[int, Field(ge=0)] = 0
    data: Annotated[Data, PlainValidator(as_data)]
    steps: Annotated[tuple[Step, ...], PlainValidator(_steps)]
    time_limit: Annotated[float, Field(gt=0)] = 600.0
    warnings: Literal["record", "error"] = "record"
    streams: StreamsKey = 2
    common: CommonKey = ()
    depends: DependsKey = ()
    aims: Aims = None

    @model_validator(mode="after")
    def _has_only_its_keys(self) -> Self:
        with error_context("data"):
            for key in (key for key in _NOT_HERE if getattr(self.data, key) is not None):
                raise InputError(f"an analysis takes no `{key}`: {_NOT_HERE[key]}. Remove it.")
        return self

    def _stream_factors(self, key: str, component: UserCode) -> dict[str, Any]:
        """Two steps that add noise must not add the same, so each has its number among the user's steps."""
        users: list[Any] = [step for step in self.steps if isinstance(step, UserCode)]
        return {"step": next(number for number, step in enumerate(users, start=1) if step is component)}

    def _scenarios(self, cubes: Cubes | None = None) -> list[Scenario]:
        from coverlab.kinds.analysis.planning import Planner

        assert cubes is not None
        return Planner(self, cubes).scenarios()

    @classmethod
    def _rebuild(cls, definition: dict[str, Any], components: dict[str, Any]) -> CellCondition:
        node = Node.from_json(definition["node"], StorePath(""), components.get("method"))
        return CellCondition(node, definition["seed"], definition.get("warnings", "record"))


# The name under which `Kind` looks for it.
AnalysisStudy = Analysis
