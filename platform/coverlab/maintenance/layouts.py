"""A condition's layout as the store has it, for maintenance that needs neither its kind nor its code."""

from typing import Any

from coverlab_workers.errors import RunError
from coverlab_workers.storage.conditions import StoredCondition
from coverlab_workers.storage.rows import STATUS, ConditionLayout
from coverlab_workers.storage.zarr_metadata import DAMAGED


class StoredLayout(ConditionLayout):
    """Raises `RunError` if any of its metadata or coordinates are lost."""

    def __init__(self, stored: StoredCondition) -> None:
        self._key, self._header, arrays = stored.key, stored.header(), stored.arrays()
        try:
            self._measures = {name: array.metadata.dimension_names[1:] for name, array in arrays.items()}
            names = sorted({name for dimensions in self._measures.values() for name in dimensions})
            self._coordinates = {name: array[:].tolist() for name, array in stored.arrays(names).items()}
        except (*DAMAGED, AttributeError, TypeError):  # an array that is lost is None
            arrays = {}
        if STATUS not in arrays or any(map(_is_blank, self._coordinates.items())):
            raise RunError(f"{stored.folder} has lost its metadata or its coordinates.")

    @property
    def key(self) -> str:
        return self._key

    def definition(self) -> dict[str, Any]:
        return self._header.get("definition", {})

    def measures(self) -> dict[str, tuple[str, ...]]:
        return self._measures

    def coordinates(self) -> dict[str, list[Any]]:
        return self._coordinates


def _is_blank(coordinate: tuple[str, list[Any]]) -> bool:
    """A lost chunk reads as zeros. Only a position can be 0, and no value comes twice."""
    name, values = coordinate
    return len(set(values)) < len(values) or (values == [0] and name in ("horizon", "level"))
