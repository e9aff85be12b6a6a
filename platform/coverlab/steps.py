"""The steps of an `Analysis`."""

from coverlab_workers.steps import *  # noqa: F403
from coverlab_workers.steps import __all__ as __all__
