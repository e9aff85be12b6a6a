"""A study's replicates as lazy xarray objects."""

import math
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from coverlab.results.recorded import Masked, recorded
from coverlab.results.stored import WITH_REPLICATES, Stored, labels
from coverlab_workers.conditions import MISSING, STATUS
from coverlab_workers.sources import Observed

_VALUES_A_CHUNK = 250_000


def of_claim(stored: Stored, claim: Any) -> xr.Dataset:
    arrays, stock = recorded(stored, claim)
    variables: dict[str, Any] = {STATUS: ("replicate", da.full(claim.replicates, MISSING, dtype=np.int8))}
    for name, masked in arrays.items():
        array = masked.array
        rows = array.chunks[0] * max(1, _VALUES_A_CHUNK // math.prod(array.chunks))
        lazy = da.from_array(
            masked,
            chunks=(rows, *array.shape[1:]),
            name=f"{name}-{tokenize(str(stored.store), claim.condition, stock.blocks, claim.replicates)}",
            meta=np.empty((0,) * array.ndim, array.dtype.name),
            getitem=_get,
        )
        variables[name] = (array.metadata.dimension_names, lazy, dict(array.attrs))
    definition = claim.definition
    coordinates = {name: definition[f"{name}s"] for name in ("horizon", "level") if f"{name}s" in definition}
    dataset = xr.Dataset(variables, {"replicate": range(claim.replicates), **coordinates})
    return dataset.assign_coords(_places(stored, claim)) if "data" in definition["source"] else dataset


def _get(array: Masked, index: tuple[slice, ...]) -> Any:
    """Dask fuses later indexing into its own getter, but not into this one, which sees plain slices only."""
    return array[index]


def _places(stored: Stored, claim: Any) -> dict[str, Any]:
    source = Observed(**claim.definition["source"])
    panel = stored.store.panel(source.data)
    index, known = source.origin(np.arange(claim.replicates), claim.definition["horizons"][-1], panel)
    places = {
        "series": np.array(panel.names, object)[index],
        "origin": panel.axis.times(panel.firsts[index] + known - 1),
    }
    if panel.cells:
        places |= {"latitude": panel.cells.latitudes[index], "longitude": panel.cells.longitudes[index]}
    return {name: ("replicate", values) for name, values in places.items()}


def combined(stored: Stored, **wanted: Any) -> xr.Dataset:
    """The chosen claims side by side. A single value in `wanted` drops that dimension."""
    stored.require("replicates", *WITH_REPLICATES)
    stored.site.check_store()
    claims = stored.claims(**wanted)
    keys = ["source", "method"] if claims[0].n is None else ["source", "n", "method"]
    dataset = _stack(stored, claims, keys)
    single = {key: wanted[key] for key in keys if not isinstance(wanted[key], list | tuple | None)}
    return dataset.sel(single)


def _stack(stored: Stored, claims: list[Any], keys: list[str]) -> xr.Dataset:
    if not keys:
        return of_claim(stored, claims[0])
    key, names = keys[0], labels(claims, keys[0])
    groups: dict[Any, list[Any]] = {name: [] for name in names}
    for claim in claims:
        groups[getattr(claim, key)].append(claim)
    parts = [_stack(stored, group, keys[1:]) for group in groups.values()]
    stacked = xr.concat(
        parts, key, data_vars="all", coords="different", compat="equals", join="outer", fill_value={STATUS: MISSING}
    )
    return stacked.assign_coords({key: names})


def slabs(dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    """One claim's replicates in memory, a bounded number at a time."""
    count = dataset.sizes["replicate"]
    rows = max(1, _VALUES_A_CHUNK // (dataset.sizes.get("horizon", 1) * dataset.sizes["level"]))
    for start in range(0, count, rows):
        yield dataset.isel(replicate=slice(start, start + rows)).compute(scheduler="synchronous")
