"""Does this interval cover as often as it claims? Monte Carlo studies, forecast audits and climate grids.

The names in `__all__` are the public interface. They load on first use, so that `coverlab --help` is quick.
"""

import importlib
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from coverlab_workers.errors import CoverlabError, InputError, RunError, SeriesError

if TYPE_CHECKING:
    from coverlab import figures, inference, isccp, methods, processes, steps
    from coverlab.audits.audit import audit
    from coverlab.client import Client
    from coverlab.kinds.analysis.study import Analysis
    from coverlab.kinds.backtest.study import BacktestStudy
    from coverlab.kinds.coverage.study import CoverageStudy
    from coverlab.kinds.experiment.study import Experiment
    from coverlab.kinds.forecast.study import ForecastStudy
    from coverlab.kinds.inference.study import InferenceStudy
    from coverlab.one_series.forecasting import check, forecast
    from coverlab.one_series.identification import identify
    from coverlab.one_series.reading import read
    from coverlab.one_series.trends import trend
    from coverlab.run import Run
    from coverlab.scoring.scores import score
    from coverlab.studies.components import vary
    from coverlab.studies.data import Data
    from coverlab.studies.files import load_study
    from coverlab.studies.search import Search
    from coverlab_workers.experiments.outputs import Estimate, Sample
    from coverlab_workers.methods.forecast import Forecast
    from coverlab_workers.usercode.r.component import R

__version__ = version("coverlab")

__all__ = [
    "Analysis",
    "BacktestStudy",
    "Client",
    "CoverageStudy",
    "CoverlabError",
    "Data",
    "Estimate",
    "Experiment",
    "Forecast",
    "ForecastStudy",
    "InferenceStudy",
    "InputError",
    "R",
    "Run",
    "RunError",
    "Sample",
    "Search",
    "SeriesError",
    "audit",
    "check",
    "figures",
    "forecast",
    "identify",
    "inference",
    "isccp",
    "load_study",
    "methods",
    "processes",
    "read",
    "score",
    "steps",
    "trend",
    "vary",
]

_MODULES = {
    "Analysis": "coverlab.kinds.analysis.study",
    "BacktestStudy": "coverlab.kinds.backtest.study",
    "Client": "coverlab.client",
    "CoverageStudy": "coverlab.kinds.coverage.study",
    "Data": "coverlab.studies.data",
    "Estimate": "coverlab_workers.experiments.outputs",
    "Experiment": "coverlab.kinds.experiment.study",
    "Sample": "coverlab_workers.experiments.outputs",
    "Forecast": "coverlab_workers.methods.forecast",
    "ForecastStudy": "coverlab.kinds.forecast.study",
    "InferenceStudy": "coverlab.kinds.inference.study",
    "R": "coverlab_workers.usercode.r.component",
    "Run": "coverlab.run",
    "Search": "coverlab.studies.search",
    "audit": "coverlab.audits.audit",
    "check": "coverlab.one_series.forecasting",
    "forecast": "coverlab.one_series.forecasting",
    "identify": "coverlab.one_series.identification",
    "read": "coverlab.one_series.reading",
    "score": "coverlab.scoring.scores",
    "load_study": "coverlab.studies.files",
    "trend": "coverlab.one_series.trends",
    "vary": "coverlab.studies.components",
}


def __getattr__(name: str) -> Any:
    if name in ("figures", "inference", "isccp", "methods", "processes", "steps"):
        return importlib.import_module(f"coverlab.{name}")
    if name in _MODULES:
        # Kept, since a method may ask for `cl.Estimate` in every replicate.
        return globals().setdefault(name, getattr(importlib.import_module(_MODULES[name]), name))
    raise AttributeError(f"module 'coverlab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
