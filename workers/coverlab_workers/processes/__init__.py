"""Simulated processes, and the registry by which study files name them."""

from coverlab_workers.processes.arima import Arima
from coverlab_workers.processes.base import Process
from coverlab_workers.processes.user import Python

PROCESSES: dict[str, type[Process]] = {
    process.type: process
    for process in (
        Arima,
        Python,
    )
}
