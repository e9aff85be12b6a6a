"""Interval methods, and the registry by which study files name them."""

from coverlab_workers.methods.adapter import Adapter
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.box_jenkins import BoxJenkins
from coverlab_workers.methods.oracle import Oracle
from coverlab_workers.methods.seasonal_naive import SeasonalNaive
from coverlab_workers.methods.sieve import Sieve
from coverlab_workers.methods.user import Python

METHODS: dict[str, type[Method]] = {
    method.type: method
    for method in (
        Sieve,
        BoxJenkins,
        SeasonalNaive,
        Oracle,
        Python,
        Adapter,
    )
}
