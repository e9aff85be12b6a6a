"""Batch systems: workers as their jobs, and the service as a chain of them."""

from coverlab.scheduling.batch.lsf import Lsf
from coverlab.scheduling.batch.pbs import Pbs
from coverlab.scheduling.batch.sge import GridEngine
from coverlab.scheduling.batch.slurm import Slurm
from coverlab.scheduling.batch.system import BatchSystem

SYSTEMS = {system.scheme: system for system in (Slurm(), Pbs(), GridEngine(), Lsf())}


def system_of(scheduler: object) -> BatchSystem | None:
    """Give the batch system that a scheduler's address names, if it names one."""
    if not isinstance(scheduler, str) or "://" not in scheduler:
        return None
    return SYSTEMS.get(scheduler.partition("://")[0])
