"""A study's replicates as lazy xarray objects."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from coverlab.results.base import Results
from coverlab.results.masked import page, recorded
from coverlab.studies import recipes
from coverlab_workers.kinds.sources import Observed
from coverlab_workers.storage.rows import MISSING, STATUS, Rows

_VALUES_PER_CHUNK = 250_000


def of_scenario(results: Results, scenario: Any) -> xr.Dataset:
    return results.arrange(stored(results, scenario), scenario)


def stored(results: Results, scenario: Any) -> xr.Dataset:
    arrays, stored_blocks = recorded(results, scenario)
    variables: dict[str, Any] = {STATUS: ("replicate", da.full(scenario.replicates, MISSING, dtype=np.int8))}
    version = tokenize(str(results.store), scenario.condition, stored_blocks.blocks, scenario.replicates)
    if arrays:
        # A page is read and checked as a whole, so one task reads it for all the arrays.
        source = arrays[STATUS].source
        firsts, pages = range(0, scenario.replicates, source.page_size), f"page-{version}"
        sizes = tuple(min(source.page_size, scenario.replicates - first) for first in firsts)
        reads: Any = {(pages, i): (partial(page, source, first),) for i, first in enumerate(firsts)}
    for name, masked in arrays.items():
        own, others = f"{name}-{version}", (0,) * (masked.ndim - 1)
        picks: Any = {(own, i, *others): (partial(_pick, name), (pages, i)) for i in range(len(firsts))}
        graph = HighLevelGraph({pages: reads, own: picks}, {pages: set(), own: {pages}})
        lazy = da.Array(graph, own, (sizes, *((size,) for size in masked.shape[1:])), masked.dtype)
        variables[name] = (masked.array.metadata.dimension_names, lazy, dict(masked.array.attrs))
    definition = scenario.definition
    coordinates = {
        name: definition[f"{name}s"] for name in ("horizon", "level", "variable") if f"{name}s" in definition
    }
    dataset = xr.Dataset(variables, {"replicate": range(scenario.replicates), **coordinates})
    return dataset.assign_coords(_series_coordinates(results, scenario)) if recipes.panel_keys(definition) else dataset


def _pick(name: str, rows: Rows) -> Any:
    return rows[name].copy()  # the page is cached, and the user may change what she gets


def _series_coordinates(results: Results, scenario: Any) -> dict[str, Any]:
    source = Observed(**scenario.definition["source"])
    panel = results.store.panel(source.data)
    index, known = source.origin(np.arange(scenario.replicates), scenario.definition["horizons"][-1], panel)
    places = {
        "series": np.array(panel.names, object)[index],
        "origin": panel.axis.times(panel.firsts[index] + known - 1),
    }
    if panel.cells:
        places |= {"latitude": panel.cells.latitudes[index], "longitude": panel.cells.longitudes[index]}
    return {name: ("replicate", values) for name, values in places.items()}


def combined(results: Results, **wanted: Any) -> xr.Dataset:
    """The chosen scenarios side by side. A single value in `wanted` drops that dimension."""
    results.require_replicates("replicates")
    results.backend.check_store()
    scenarios = results.scenarios(**wanted)
    keys = ["source", "method"] if scenarios[0].n is None else ["source", "n", "method"]
    dataset = _stack(results, scenarios, keys)
    single = {key: wanted[key] for key in keys if not isinstance(wanted[key], list | tuple | None)}
    return dataset.sel(single)


def _stack(results: Results, scenarios: list[Any], keys: list[str]) -> xr.Dataset:
    if not keys:
        return of_scenario(results, scenarios[0])
    key, groups = keys[0], defaultdict(list)
    for scenario in scenarios:
        groups[getattr(scenario, key)].append(scenario)
    parts = [_stack(results, group, keys[1:]) for group in groups.values()]
    stacked = xr.concat(
        parts, key, data_vars="all", coords="different", compat="equals", join="outer", fill_value={STATUS: MISSING}
    )
    return stacked.assign_coords({key: list(groups)})


def batches(dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    """One scenario's replicates in memory, a bounded number at a time."""
    count = dataset.sizes["replicate"]
    rows = max(
        1, _VALUES_PER_CHUNK // max(1, math.prod(size for name, size in dataset.sizes.items() if name != "replicate"))
    )
    for start in range(0, count, rows):
        yield dataset.isel(replicate=slice(start, start + rows)).compute(scheduler="synchronous")
