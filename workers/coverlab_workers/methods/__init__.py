"""Interval methods, and the registry by which study files name them."""

from coverlab_workers.methods.adapter import Adapter
from coverlab_workers.methods.arima_bootstrap import ArimaBootstrap, KreissFranke
from coverlab_workers.methods.auto import Auto
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.boosting import Boosting
from coverlab_workers.methods.box_jenkins import BoxJenkins
from coverlab_workers.methods.calibrated import CalibratedSieve
from coverlab_workers.methods.chronos import Chronos
from coverlab_workers.methods.classical_bootstraps import Cao, Stine, ThombsSchucany
from coverlab_workers.methods.cointegrated import Cointegrated
from coverlab_workers.methods.exceedance import Exceedance
from coverlab_workers.methods.functional import Arh, FunctionalKernel
from coverlab_workers.methods.kernel import MarkovBootstrap, NadarayaWatson, PartiallyLinear, Semiparametric
from coverlab_workers.methods.location_scale import LocationScale
from coverlab_workers.methods.machine_learning import NeuralNetwork, QuantileRegression
from coverlab_workers.methods.oracle import Oracle
from coverlab_workers.methods.quantiles import AdditiveQuantiles, MedianBootstrap
from coverlab_workers.methods.r import R
from coverlab_workers.methods.regression import Decomposition, Regression
from coverlab_workers.methods.seasonal_naive import SeasonalNaive
from coverlab_workers.methods.sieve import Sieve
from coverlab_workers.methods.smoothing import Smoothing
from coverlab_workers.methods.state_space import StateSpace, StateSpaceBootstrap
from coverlab_workers.methods.stored import Stored
from coverlab_workers.methods.user import Python
from coverlab_workers.methods.var_sieve import VarSieve

# A name here is public as `coverlab.methods.Name`, and known to study files by its `type`.
__all__ = [
    "Adapter",
    "AdditiveQuantiles",
    "Arh",
    "ArimaBootstrap",
    "Auto",
    "Boosting",
    "BoxJenkins",
    "CalibratedSieve",
    "Cao",
    "Chronos",
    "Cointegrated",
    "Decomposition",
    "Exceedance",
    "FunctionalKernel",
    "KreissFranke",
    "LocationScale",
    "MarkovBootstrap",
    "MedianBootstrap",
    "NadarayaWatson",
    "NeuralNetwork",
    "Oracle",
    "PartiallyLinear",
    "Python",
    "QuantileRegression",
    "R",
    "Regression",
    "SeasonalNaive",
    "Semiparametric",
    "Sieve",
    "Smoothing",
    "StateSpace",
    "StateSpaceBootstrap",
    "Stine",
    "Stored",
    "ThombsSchucany",
    "VarSieve",
]

METHODS: dict[str, type[Method]] = {globals()[name].type: globals()[name] for name in __all__}
