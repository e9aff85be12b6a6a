"""Processes to simulate in a coverage study."""

from coverlab_workers.processes.arima import Arima
from coverlab_workers.processes.user import Python

__all__ = ["Arima", "Python"]
