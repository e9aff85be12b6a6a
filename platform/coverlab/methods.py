"""Interval methods. Each has `predict`, and can be put in a study."""

from coverlab_workers.methods.adapter import Adapter
from coverlab_workers.methods.box_jenkins import BoxJenkins
from coverlab_workers.methods.oracle import Oracle
from coverlab_workers.methods.seasonal_naive import SeasonalNaive
from coverlab_workers.methods.sieve import Sieve
from coverlab_workers.methods.user import Python

__all__ = ["Adapter", "BoxJenkins", "Oracle", "Python", "SeasonalNaive", "Sieve"]
