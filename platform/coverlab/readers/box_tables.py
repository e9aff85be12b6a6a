"""A text table of boxes, with a row for each region."""

from pathlib import Path

from coverlab.readers.files import read_text
from coverlab.readers.tables.cells import from_text
from coverlab_workers import limits
from coverlab_workers.data.geography import check_box
from coverlab_workers.errors import InputError

SUFFIXES = (".csv", ".tsv", ".txt")
_COLUMNS = ("name", "south", "north", "west", "east")


def read(path: Path) -> dict[str, tuple[float, ...]]:
    """Read the boxes by their names. The columns may be in any order, and the header may have lines above it."""
    cells = from_text(read_text(path, limits.STUDY_FILE_BYTES), None)
    rows = [[cell.strip() for cell in cells.row(number)] for number in range(cells.counts.size)]
    headers = [[cell.lower() for cell in row] for row in rows]
    start = next((number for number, header in enumerate(headers) if set(_COLUMNS) <= set(header)), None)
    if start is None:
        raise InputError(f"a table of boxes needs a header with these columns: {', '.join(_COLUMNS)}.")
    positions = [headers[start].index(column) for column in _COLUMNS]
    boxes: dict[str, tuple[float, ...]] = {}
    for row, line in zip(rows[start + 1 :], cells.lines[start + 1 :], strict=True):
        if not any(row):
            continue
        try:
            name, *edges = (row[position] for position in positions)
            box = check_box(tuple(float(edge.replace(",", ".").replace("−", "-")) for edge in edges))
        except InputError as error:
            raise InputError(f"line {line:,}: the box {error}") from None
        except (IndexError, ValueError):
            raise InputError(f"line {line:,} must have a name and four numbers, such as -20 for 20 W.") from None
        if not name or not name.isprintable() or name in boxes:
            raise InputError(f"line {line:,}: the name {name!r:.60} is empty, unprintable or taken. Give another.")
        boxes[name] = box
    if not boxes:
        raise InputError("it has no boxes under its header.")
    return boxes
