"""Reading and writing the Zarr groups and arrays at a path of the store."""

import json
from typing import Any

import zarr
from zarr.codecs import ZstdCodec

from coverlab_workers.errors import InputError
from coverlab_workers.storage.paths import StorePath

# What Zarr and its codecs raise for a chunk or a header that is lost, cut short or overwritten.
DAMAGED = (RuntimeError, ValueError, FileNotFoundError)


def attributes(group: StorePath) -> dict[str, Any]:
    """Empty if the group is not there, or its header is damaged."""
    try:
        return dict(json.loads((group / "zarr.json").read())["attributes"])
    except InputError:
        raise
    except (*DAMAGED, KeyError, TypeError):
        return {}


def write_group(group: StorePath, attributes: dict[str, Any]) -> None:
    """Write the header in one request. Zarr would either read it first, or delete the group's arrays."""
    header = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}
    (group / "zarr.json").write(json.dumps(header, indent=2).encode())


def open_array(path: StorePath, *, write: bool = False) -> Any:
    return zarr.open_array(path.zarr(write=write), mode="r+" if write else "r", zarr_format=3)


def write_array(path: StorePath, values: Any, dimensions: tuple[str, ...], chunks: Any = "auto") -> None:
    options: dict[str, Any] = {"dimension_names": dimensions, "chunks": chunks, "compressors": ZstdCodec(checksum=True)}
    zarr.create_array(path.zarr(write=True), data=values, overwrite=True, **options)
