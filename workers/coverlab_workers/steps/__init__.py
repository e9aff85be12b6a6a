"""The steps of an analysis, and the registry by which study files name them."""

from typing import Any

from coverlab_workers.steps.aggregate import Aggregate
from coverlab_workers.steps.base import Step
from coverlab_workers.steps.beside import Beside
from coverlab_workers.steps.derive import Derive
from coverlab_workers.steps.difference import Difference
from coverlab_workers.steps.means import Share
from coverlab_workers.steps.regional_mean import RegionalMean
from coverlab_workers.steps.regress_out import RegressOut
from coverlab_workers.steps.regression import Regression
from coverlab_workers.steps.regrid import Regrid
from coverlab_workers.steps.seasons import Anomaly, Climatology
from coverlab_workers.steps.spatial import Coarsen, ZonalMean
from coverlab_workers.steps.statistics import Statistics
from coverlab_workers.steps.sum import Sum
from coverlab_workers.steps.trend import Trend
from coverlab_workers.steps.user import Python

# A name here is public as `coverlab.steps.Name`, and known to study files by its `type`.
__all__ = [
    "Aggregate",
    "Anomaly",
    "Climatology",
    "Coarsen",
    "Derive",
    "Difference",
    "Python",
    "RegionalMean",
    "RegressOut",
    "Regression",
    "Regrid",
    "Statistics",
    "Sum",
    "Trend",
    "ZonalMean",
]

STEPS: dict[str, type[Step]] = {globals()[name].type: globals()[name] for name in __all__}


def from_table(table: dict[str, Any], users_step: Step | None) -> Step | None:
    """Build a step of a stored plan again. The user's own step is given, since it has code."""
    if table["type"] == Python.type:
        return users_step
    arguments = {key: value for key, value in table.items() if key != "type"}
    return (STEPS | {Beside.type: Beside, Share.type: Share})[table["type"]](**arguments)
