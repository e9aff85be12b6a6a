"""The steps of an analysis, and the registry by which study files name them."""

from coverlab_workers.steps.aggregate import Aggregate
from coverlab_workers.steps.base import Step
from coverlab_workers.steps.regress_out import RegressOut
from coverlab_workers.steps.seasons import Anomaly, Climatology
from coverlab_workers.steps.spatial import Coarsen, RegionalMean, ZonalMean
from coverlab_workers.steps.sum import Sum
from coverlab_workers.steps.trend import Trend
from coverlab_workers.steps.user import Python

# A name here is public as `coverlab.steps.Name`, and known to study files by its `type`.
__all__ = [
    "Aggregate",
    "Anomaly",
    "Climatology",
    "Coarsen",
    "Python",
    "RegionalMean",
    "RegressOut",
    "Sum",
    "Trend",
    "ZonalMean",
]

STEPS: dict[str, type[Step]] = {globals()[name].type: globals()[name] for name in __all__}
