"""Interval methods, and the registry by which study files name them."""

from coverlab_workers.methods.adapter import Adapter
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.box_jenkins import BoxJenkins
from coverlab_workers.methods.oracle import Oracle
from coverlab_workers.methods.seasonal_naive import SeasonalNaive
from coverlab_workers.methods.sieve import Sieve
from coverlab_workers.methods.state_space import StateSpace, StateSpaceBootstrap
from coverlab_workers.methods.user import Python

# A name here is public as `coverlab.methods.Name`, and known to study files by its `type`.
__all__ = ["Adapter", "BoxJenkins", "Oracle", "Python", "SeasonalNaive", "Sieve", "StateSpace", "StateSpaceBootstrap"]

METHODS: dict[str, type[Method]] = {globals()[name].type: globals()[name] for name in __all__}
