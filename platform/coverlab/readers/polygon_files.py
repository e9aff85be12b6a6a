"""The polygons of a GeoJSON file or a shapefile, as they are written."""

import io
import json
import struct
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapefile

from coverlab.readers.files import read_text, require_file, require_size
from coverlab_workers import limits
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, listed

_SHAPEFILE = b"\x00\x00\x27\x0a"
_POLYGON_SHAPES = (shapefile.POLYGON, shapefile.POLYGONM, shapefile.POLYGONZ)

Polygon = list[Floats]
"""Rings of points, by x and y. A point is inside if an odd number of them enclose it."""


@dataclass(frozen=True)
class Feature:
    """One record of a file. It has no `polygons` if it is a point or a line."""

    properties: dict[str, Any]
    polygons: list[Polygon]


@dataclass(frozen=True)
class Layer:
    """The features of a file, and its coordinate system if it states one.

    `is_anticlockwise` says which way its format runs round the outside of a polygon.
    """

    features: list[Feature]
    system: str | None
    is_anticlockwise: bool


def read(path: Path) -> Layer:
    """Read a GeoJSON file, a shapefile, or a zip file that holds one shapefile."""
    start = require_file(path)
    require_size(path, path.stat().st_size, limits.POLYGON_BYTES)
    if path.suffix.lower() in (".dbf", ".shx", ".prj"):
        raise InputError("this is only a part of a shapefile. Give the file that ends in .shp.")
    if start.startswith(b"PK"):
        return _shapefile(_zipped_parts(path))
    if start.startswith(_SHAPEFILE):
        beside = [part for part in path.parent.iterdir() if part.stem == path.stem and part.is_file()]
        return _shapefile({part.suffix.lower(): part.read_bytes() for part in beside if _is_needed(part.name)})
    return _geojson(path)


def _is_needed(name: str) -> bool:
    return name.lower().endswith((".shp", ".shx", ".dbf", ".prj", ".cpg"))


def _zipped_parts(path: Path) -> dict[str, bytes]:
    """Read the parts of the one shapefile in a zip file, by their suffixes."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = [part for part in archive.infolist() if _is_needed(part.filename)]
            parts = [part for part in parts if not Path(part.filename).name.startswith(".")]
            shapes = [part.filename for part in parts if part.filename.lower().endswith(".shp")]
            if len(shapes) != 1:
                has = f"several shapefiles: {listed(shapes, 5)}. Unpack it, and give one" if shapes else "no shapefile"
                raise InputError(f"it holds {has}.")
            require_size(path, sum(part.file_size for part in parts), limits.POLYGON_BYTES)
            stem = shapes[0][:-4]
            return {part.filename[-4:].lower(): archive.read(part) for part in parts if part.filename[:-4] == stem}
    except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise InputError(f"it cannot be unpacked ({error}). Copy it again.") from None


def _shapefile(parts: dict[str, bytes]) -> Layer:
    """Read a shapefile from the content of its parts."""
    if ".shp" not in parts:
        raise InputError("the name of a shapefile must end in .shp. Rename it.")
    files = {suffix[1:]: io.BytesIO(parts[suffix]) for suffix in (".shp", ".shx", ".dbf") if suffix in parts}
    try:
        # The library only warns of a file that is cut short. Latin-1 keeps the bytes of any text, for `_decoded`.
        with warnings.catch_warnings(action="error"), shapefile.Reader(encoding="latin-1", **files) as reader:
            shapes = list(map(_rings_of, reader.iterShapes()))
            records = list(reader.iterRecords(deleted_as_None=True)) if "dbf" in files else None
    except (shapefile.ShapefileException, struct.error, ValueError, KeyError, Warning) as error:
        raise InputError(f"the shapefile is damaged or cut short ({error}). Copy all its files again.") from None
    if records is not None and len(records) != len(shapes):
        raise InputError(f"it has {len(shapes):,} shapes, but its .dbf has {len(records):,}. Copy all its files again.")
    encoding = parts.get(".cpg", b"utf-8").decode("latin-1").strip()
    features = []
    for number, rings in enumerate(shapes):
        record = records[number] if records else None
        if records and record is None:  # it has been deleted
            continue
        fields = record.as_dict() if record else {}
        properties = {_decoded(key, encoding): _decoded(value, encoding) for key, value in fields.items()}
        features.append(Feature(properties, [list(map(_ring, rings))] if rings else []))
    system = parts.get(".prj", b"").decode("utf-8-sig", "replace").strip()
    return Layer(features, system or None, is_anticlockwise=False)


def _rings_of(shape: Any) -> list[Floats]:
    if shape is None or shape.shapeType not in _POLYGON_SHAPES or not len(shape.points):
        return []
    return np.split(np.array(shape.points)[:, :2], shape.parts[1:])


def _decoded(value: Any, encoding: str) -> Any:
    """Decode a text that was read as Latin-1, which it remains if that encoding does not fit."""
    try:
        return value.encode("latin-1").decode(encoding) if isinstance(value, str) else value
    except (UnicodeError, LookupError):
        return value


def _geojson(path: Path) -> Layer:
    cure = "Give GeoJSON, a shapefile, or a .csv of boxes."
    try:
        document = json.loads(read_text(path, limits.POLYGON_BYTES), object_hook=_with_arrays)
        records = document["features"] if document["type"] == "FeatureCollection" else [document]
        features = list(map(_feature, records))
        # GeoJSON could name another system until 2016, and many programs still write it.
        system = document["crs"]["properties"]["name"] if document.get("crs") else None
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno:,} is not JSON. {cure}") from None
    except (KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"it is JSON, but not GeoJSON. {cure}") from None
    return Layer(features, system, is_anticlockwise=True)


def _with_arrays(member: dict[str, Any]) -> dict[str, Any]:
    """Make each polygon a MultiPolygon of arrays as soon as it is parsed, since lists take ten times the memory."""
    if member.get("type") not in ("Polygon", "MultiPolygon") or "coordinates" not in member:
        return member
    polygons = [member["coordinates"]] if member["type"] == "Polygon" else member["coordinates"]
    arrays = [[_ring([point[:2] for point in ring]) for ring in rings] for rings in polygons if rings]
    return member | {"type": "MultiPolygon", "coordinates": arrays}


def _feature(record: dict[str, Any]) -> Feature:
    """Read a feature, or a bare geometry. Its id counts as its last property."""
    if record["type"] != "Feature":
        return Feature({}, list(_polygons(record)))
    properties = dict(record.get("properties") or {})
    if "id" in record:
        properties.setdefault("id", record["id"])
    return Feature(properties, list(_polygons(record["geometry"])) if record["geometry"] else [])


def _polygons(geometry: dict[str, Any]) -> Iterator[Polygon]:
    kind = geometry["type"]
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _polygons(part)
    elif kind in ("Polygon", "MultiPolygon"):
        yield from geometry["coordinates"]


def _ring(points: Any) -> Floats:
    """Give the points of a ring, which ends where it begins."""
    try:
        ring = np.array(points, float)
    except ValueError:
        ring = np.zeros(0)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3 or not np.isfinite(ring).all():
        raise InputError(f"the ring {points!r:.60} is not three or more pairs of numbers. Repair the file.")
    return ring if len(ring) > 3 and (ring[0] == ring[-1]).all() else np.vstack([ring, ring[0]])
