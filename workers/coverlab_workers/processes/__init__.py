"""Simulated processes, and the registry by which study files name them."""

from coverlab_workers.processes.arima import Arima
from coverlab_workers.processes.base import Process
from coverlab_workers.processes.episodes import Episodes
from coverlab_workers.processes.local import Lsar, Lsfn
from coverlab_workers.processes.nonlinear import SmoothAr, ThresholdAr
from coverlab_workers.processes.user import Python

# A name here is public as `coverlab.processes.Name`, and known to study files by its `type`.
__all__ = ["Arima", "Episodes", "Lsar", "Lsfn", "Python", "SmoothAr", "ThresholdAr"]

PROCESSES: dict[str, type[Process]] = {globals()[name].type: globals()[name] for name in __all__}
