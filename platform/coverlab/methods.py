"""Interval methods. Each has `predict`, and can be put in a study."""

from coverlab_workers.methods import *  # noqa: F403
from coverlab_workers.methods import __all__ as __all__
