"""Processes to simulate in a coverage study."""

from coverlab_workers.processes import *  # noqa: F403
from coverlab_workers.processes import __all__ as __all__
