"""Reading and writing the Zarr groups and arrays at a path of the store."""

import json
from typing import Any

import zarr
from zarr.codecs import ZstdCodec

from coverlab_workers.errors import InputError
from coverlab_workers.storage.paths import StorePath

# What Zarr and its codecs raise for a chunk or a header that is lost, cut short or overwritten.
DAMAGED = (RuntimeError, ValueError, FileNotFoundError)
# Chunks are named c.0, which needs no folder.
_FLAT_KEYS = {"name": "default", "configuration": {"separator": "."}}


def attributes(group: StorePath) -> dict[str, Any]:
    """Empty if the group is not there, or its header is damaged."""
    try:
        return dict(json.loads((group / "zarr.json").read())["attributes"])
    except InputError:
        raise
    except (*DAMAGED, KeyError, TypeError):
        return {}


def has_header(node: StorePath) -> bool:
    try:
        return "node_type" in json.loads((node / "zarr.json").read())
    except (FileNotFoundError, json.JSONDecodeError, UnicodeError, TypeError):
        return False


def write_group(group: StorePath, attributes: dict[str, Any]) -> None:
    """Write the header in one request. Zarr would either read it first, or delete the group's arrays."""
    header = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}
    (group / "zarr.json").write(json.dumps(header).encode())


def open_array(path: StorePath, *, write: bool = False, strict: bool = False) -> Any:
    return zarr.open_array(path.zarr(write=write, strict=strict), mode="r+" if write else "r", zarr_format=3)


def write_coordinate(path: StorePath, values: Any, dimension: str) -> None:
    options: dict[str, Any] = {"compressors": ZstdCodec(checksum=True), "chunk_key_encoding": _FLAT_KEYS}
    zarr.create_array(path.zarr(write=True), data=values, overwrite=True, dimension_names=[dimension], **options)
