"""Which files of a folder or a hub are read, and what their paths say of their rows."""

import glob
import itertools
import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

from coverlab.readers import years
from coverlab_workers.errors import InputError, listed, note

_TABLE = re.compile(
    r"(\.(snappy|gzip|gz|brotli|zstd|lz4|lzo|bz2))?\.(parquet|pq|arrow)$|(\.[ct]sv)?\.gz$|\.[ct]sv$", re.I
)
_ABOUT_THEM = re.compile(r"\.(md|ya?ml)$|^_SUCCESS$|^_(common_)?metadata$", re.IGNORECASE)
_ROUND = re.compile(rf"{years.PATTERN}-\d\d-\d\d[-_](.+)")


def forecasts_in(folder: Path) -> list[Path]:
    """A hub's own folder holds more than its forecasts."""
    for name in ("model-output", "data-processed"):
        if (folder / name).is_dir():
            note(f"{folder} is taken for a hub, whose forecasts are those in {name}.")
            return _tables_in(folder / name)
    return _tables_in(folder)


def truth_in(folder: Path) -> list[Path]:
    if (folder / "target-data").is_dir():
        folder /= "target-data"
    if not (found := hub_truth(folder)):
        return _tables_in(folder)
    others = [path.name for path in sorted(found.parent.iterdir()) if path != found and not path.name.startswith(".")]
    note(f"the hub's truth is taken from {found}" + f", and not from {listed(others, 8)}" * bool(others) + ".")
    return _tables_in(found) if found.is_dir() else [found]


def hub_truth(folder: Path) -> Path | None:
    """The file or folder that the hubverse prescribes in a hub's target-data."""
    for name, suffix in itertools.product(("oracle-output", "time-series"), (".parquet", ".csv", "")):
        if (path := folder / f"{name}{suffix}").exists():
            return path
    return None


def _tables_in(folder: Path) -> list[Path]:
    """Hidden files are no data, and neither are those that describe the others."""
    inside = [folder / name for name in sorted(glob.glob("**", root_dir=folder, recursive=True))]
    files = [path for path in inside if path.is_file() and not _ABOUT_THEM.search(path.name)]
    # Programs that write partitions keep their unfinished work under names such as _temporary.
    private = {path for path in files if any(part.startswith("_") for part in path.relative_to(folder).parts)}
    kept = [path for path in files if _TABLE.search(path.name) and path not in private]
    if not kept:
        raise InputError(f"the folder {folder} has no CSV, Parquet or Arrow file.")
    if others := sorted(str(path.relative_to(folder)) for path in set(files) - set(kept)):
        note(
            "only CSV, Parquet and Arrow files are read from a folder, and none under a name that begins with _. "
            f"These are not read: {listed(others, 20)}."
        )
    return kept


def root_of(paths: Iterable[Path]) -> Path:
    """The deepest folder that holds them all."""
    return Path(os.path.commonpath([os.path.abspath(path if path.is_dir() else path.parent) for path in paths]))


def partitions(path: Path, root: Path) -> dict[str, str]:
    """The columns that folders such as target=wk%20inc stand for: those under the root, and those that end with it."""
    above = itertools.takewhile(lambda name: "=" in name, reversed(root.parts))
    found = {}
    for folder in (*reversed(list(above)), *_folders(path, root)):
        name, is_partition, value = folder.partition("=")
        if is_partition:
            found[unquote(name)] = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
    return found


def hub_model(path: Path, *, is_of_hub: bool) -> str | None:
    """The model of a file that is named ROUND-MODEL. A hub's round may be no date, and then its folder tells."""
    stem, folder = _stem(path), Path(os.path.abspath(path)).parent.name
    if dated := _ROUND.fullmatch(stem):
        return dated[1]
    return folder if is_of_hub and stem.endswith(f"-{folder}") else None


def model_folder(path: Path, root: Path) -> str | None:
    """The last of its folders, unless that is a partition or a date."""
    folders = [name for name in _folders(path, root) if "=" not in name]
    return folders[-1] if folders and not re.fullmatch(r"[\d_-]+", folders[-1]) else None


def model_file(path: Path, root: Path) -> str | None:
    """The file's own name, unless it is that of a part or a period."""
    stem = _stem(path)
    is_part = any("=" in name for name in _folders(path, root)) or re.search(
        rf"^part\b|^[\d_-]+$|{years.PATTERN}", stem
    )
    return None if is_part else stem


def _folders(path: Path, root: Path) -> tuple[str, ...]:
    return Path(os.path.abspath(path)).relative_to(root).parts[:-1]


def _stem(path: Path) -> str:
    return _TABLE.sub("", path.name) if _TABLE.search(path.name) else path.stem
