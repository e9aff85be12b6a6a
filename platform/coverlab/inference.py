"""Tests and confidence intervals. Each has `run`, and can be put in an inference study."""

from coverlab_workers.inference import *  # noqa: F403
from coverlab_workers.inference import __all__ as __all__
