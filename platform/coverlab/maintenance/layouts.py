"""A condition's layout as the store has it, for maintenance that needs neither its kind nor its code."""

from typing import Any

from coverlab_workers.errors import RunError
from coverlab_workers.storage.conditions import StoredCondition
from coverlab_workers.storage.rows import STATUS, ConditionLayout


class StoredLayout(ConditionLayout):
    """Raises `RunError` if any of its metadata or coordinates are lost."""

    def __init__(self, stored: StoredCondition) -> None:
        self._key = stored.key
        self._header = stored.header()
        arrays = stored.arrays()
        self._measures = {name: array.dimensions[1:] for name, array in arrays.items() if array}
        names = sorted({name for dimensions in self._measures.values() for name in dimensions})
        self._coordinates = {name: stored.coordinate(name) or [] for name in names}
        has_arrays = STATUS in arrays and all(arrays.values())
        if not has_arrays or any(map(_is_blank, self._coordinates.items())):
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
    return not values or len(set(values)) < len(values) or (values == [0] and name in ("horizon", "level"))
