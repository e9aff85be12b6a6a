"""Tests and confidence intervals, and the registry by which the files of inference studies name them."""

from coverlab_workers.inference.base import Procedure
from coverlab_workers.inference.bootstrap import Bootstrap, Statistic
from coverlab_workers.inference.kernel import KernelBootstrap, SpecificationTest
from coverlab_workers.inference.user import Python

# A name here is public as `coverlab.inference.Name`, and known to study files by its `type`.
__all__ = ["Bootstrap", "KernelBootstrap", "Python", "SpecificationTest", "Statistic"]

PROCEDURES: dict[str, type[Procedure]] = {globals()[name].type: globals()[name] for name in __all__}
