"""A few arrays with a header, as one Zarr group that never changes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from coverlab_workers.data.panel import pages
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes, open_array, write_group

PAGE = 262_144


def put(
    group: StorePath, header: dict[str, Any], arrays: Mapping[str, Any], dimensions: Mapping[str, Any] | None = None
) -> None:
    """Write it a page at a time, unless an intact copy is here. The header comes last, and marks it as complete."""
    strict = dimensions is None  # a panel may lack a chunk of zeros, and is read without it
    if attributes(group) and all(_is_stored(group / name, values, strict) for name, values in arrays.items()):
        return
    for name, values in arrays.items():
        shape = values.shape
        stored = zarr.create_array(
            (group / name).zarr(write=True),
            shape=shape,
            dtype=values.dtype,
            chunks=(rows := max(1, PAGE // math.prod(shape[1:])), *shape[1:]),
            dimension_names=dimensions[name] if dimensions else [f"{name}_{axis}" for axis in range(len(shape))],
            compressors=ZstdCodec(checksum=True),
            overwrite=True,
            config={"write_empty_chunks": True},
        )
        for page in pages(values, 4 * rows):
            stored[page] = values[page]
    write_group(group, {**header, "arrays": list(arrays)})


def read(group: StorePath) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays. Raises one of `DAMAGED` if any part is lost."""
    if "arrays" not in (header := attributes(group)):
        raise FileNotFoundError(f"{group} is gone")
    whole = zarr.open_group(group.zarr(strict=True), mode="r", zarr_format=3, use_consolidated=False)
    try:
        return header, {name: whole[name][...] for name in header["arrays"]}  # type: ignore[index]
    except KeyError as error:
        raise FileNotFoundError(f"{error} is gone from {group}") from None


def _is_stored(path: StorePath, values: Any, strict: bool) -> bool:
    try:
        stored = open_array(path, strict=strict)
        return all(np.array_equal(stored[page], values[page], equal_nan=True) for page in pages(values))
    except DAMAGED:
        return False
