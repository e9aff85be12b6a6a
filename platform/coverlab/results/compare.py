"""Paired differences between two methods."""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from coverlab.results.replicates import of_claim, slabs
from coverlab.results.stored import Stored, check_store
from coverlab_workers.conditions import STATUS
from coverlab_workers.errors import InputError
from coverlab_workers.tally import Design, Tally

_COLUMNS = ["source", "n", "horizon", "level", "measure", "difference", "mcse", "pairs"]


def compare(stored: Stored, a: str, b: str) -> pd.DataFrame:
    if not (isinstance(a, str) and isinstance(b, str)):
        raise InputError("compare takes the labels of two methods, as the summary shows them.")
    check_store(stored.database, stored.store)
    pairs = zip(stored.claims(method=a), stored.claims(method=b), strict=True)
    return pd.DataFrame([row for pair in pairs for row in _rows(stored, *pair)], columns=_COLUMNS)


def _rows(stored: Stored, first: Any, second: Any) -> Iterator[tuple[Any, ...]]:
    design = Design(**first.design)
    tallies = _tallies(stored, design, first, second)
    if (opening := next(tallies, None)) is None:
        return
    counts, means, errors = design.estimates(functools.reduce(operator.add, tallies, opening))
    for at in np.ndindex(means.shape):
        place = (design.horizons[at[0]], first.definition["levels"][at[1]], design.scores[at[2]])
        yield (first.source, first.n, *place, means[at], errors[at], counts[at])


def _tallies(stored: Stored, design: Design, first: Any, second: Any) -> Iterator[Tally]:
    """A difference is NaN, and so left out, unless both methods were scored on the draw."""
    datasets = [of_claim(stored, claim) for claim in (first, second)]
    if all(design.scores[0] in dataset for dataset in datasets):
        for a, b in zip(*(slabs(dataset[[STATUS, *design.scores]]) for dataset in datasets), strict=True):
            rows = {name: a[name].values - b[name].values for name in design.scores}
            yield design.tally(int(a["replicate"][0]), {**rows, STATUS: a[STATUS].values})
