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

from coverlab.catalogue.studies import StoredScenario
from coverlab.results import masked
from coverlab.results.base import Results
from coverlab.studies import recipes
from coverlab_workers.kinds.sources import Observed
from coverlab_workers.storage.measures import MeasureArray
from coverlab_workers.storage.rows import MISSING, STATUS, Rows

_VALUES_PER_CHUNK = 250_000


def of_scenario(results: Results, scenario: StoredScenario) -> xr.Dataset:
    return results.arrange(stored(results, scenario), scenario)


def stored(results: Results, scenario: StoredScenario) -> xr.Dataset:
    (source,) = masked.of_scenarios(results, [scenario])
    version = tokenize(str(results.store), scenario.condition, source.blocks, scenario.replicates)
    variables: dict[str, Any] = {STATUS: ("replicate", da.full(scenario.replicates, MISSING, dtype=np.int8))}
    for name, array in source.arrays.items():
        variables[name] = (array.dimensions, _lazy(source, array, version), array.attributes)
    definition = scenario.definition
    coordinates = {
        name: definition[f"{name}s"] for name in ("horizon", "level", "variable") if f"{name}s" in definition
    }
    dataset = xr.Dataset(variables, {"replicate": range(scenario.replicates), **coordinates})
    return dataset.assign_coords(_series_coordinates(results, scenario)) if recipes.panel_keys(definition) else dataset


def _lazy(source: masked.Recorded, array: MeasureArray, version: str) -> Any:
    """Make a Dask array of one measure. A page is checked as a whole, so one task reads it for all the measures."""
    firsts = range(0, source.replicates, source.page_size)
    pages = f"page-{version}"
    own = f"{array.name}-{version}"
    other_chunks = (0,) * (len(array.shape) - 1)
    reads: Any = {(pages, i): (partial(masked.page, source, first),) for i, first in enumerate(firsts)}
    picks: Any = {(own, i, *other_chunks): (partial(_pick, array.name), (pages, i)) for i in range(len(firsts))}
    graph = HighLevelGraph({pages: reads, own: picks}, {pages: set(), own: {pages}})
    sizes = tuple(min(source.page_size, source.replicates - first) for first in firsts)
    return da.Array(graph, own, (sizes, *((size,) for size in array.shape[1:])), array.dtype)


def _pick(name: str, rows: Rows) -> Any:
    return rows[name].copy()  # the page is cached, and the user may change what she gets


def _series_coordinates(results: Results, scenario: StoredScenario) -> dict[str, Any]:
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
    """Put the chosen scenarios side by side. A single value in `wanted` drops that dimension."""
    results.require_replicates("replicates")
    results.backend.check_store()
    scenarios = results.scenarios(**wanted)
    keys = ["source", "method"] if scenarios[0].n is None else ["source", "n", "method"]
    dataset = _stack(results, scenarios, keys)
    single = {key: wanted[key] for key in keys if not isinstance(wanted[key], list | tuple | None)}
    return dataset.sel(single)


def _stack(results: Results, scenarios: list[StoredScenario], keys: list[str]) -> xr.Dataset:
    if not keys:
        return of_scenario(results, scenarios[0])
    key = keys[0]
    groups = defaultdict(list)
    for scenario in scenarios:
        groups[getattr(scenario, key)].append(scenario)
    parts = [_stack(results, group, keys[1:]) for group in groups.values()]
    stacked = xr.concat(
        parts, key, data_vars="all", coords="different", compat="equals", join="outer", fill_value={STATUS: MISSING}
    )
    return stacked.assign_coords({key: list(groups)})


def batches(dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    """Load one scenario's replicates, a bounded number at a time."""
    count = dataset.sizes["replicate"]
    row_size = math.prod(size for name, size in dataset.sizes.items() if name != "replicate")
    rows = max(1, _VALUES_PER_CHUNK // max(1, row_size))
    for start in range(0, count, rows):
        yield dataset.isel(replicate=slice(start, start + rows)).compute(scheduler="synchronous")
