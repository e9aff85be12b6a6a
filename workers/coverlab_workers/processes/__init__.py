"""Simulated processes, and the registry by which study files name them."""

from coverlab_workers.processes.arima import Arima
from coverlab_workers.processes.base import Process
from coverlab_workers.processes.episodes import Episodes
from coverlab_workers.processes.local import Lsar, Lsarfima, Lsarma, Lsfn
from coverlab_workers.processes.nonlinear import SmoothAr, ThresholdAr
from coverlab_workers.processes.transfer import TransferFunction
from coverlab_workers.processes.user import Python
from coverlab_workers.processes.var import Var

# A name here is public as `coverlab.processes.Name`, and known to study files by its `type`.
__all__ = [
    "Arima",
    "Episodes",
    "Lsar",
    "Lsarfima",
    "Lsarma",
    "Lsfn",
    "Python",
    "SmoothAr",
    "ThresholdAr",
    "TransferFunction",
    "Var",
]

PROCESSES: dict[str, type[Process]] = {globals()[name].type: globals()[name] for name in __all__}
