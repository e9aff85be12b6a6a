"""Unpacking a bundle, and checking that it is whole and names nothing outside its folder. None of its code runs."""

import json
import os
import shutil
import stat
import tomllib
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import pydantic

from coverlab.bundles import manifest as names
from coverlab.bundles.manifest import Listed, Manifest
from coverlab.kinds import KINDS
from coverlab.readers.files import read_text, require_file
from coverlab.studies import named_files
from coverlab.studies.base import ROLES
from coverlab.studies.files import parse_study_file
from coverlab.studies.provenance import is_reference
from coverlab_workers import limits
from coverlab_workers.errors import InputError, RunError, listed

_LARGEST_MANIFEST = 500_000_000
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


@dataclass(frozen=True)
class Unpacked:
    """A bundle in a `folder`. `tables` has the contents of each study file, by its name."""

    folder: Path
    manifest: Manifest
    tables: dict[str, dict[str, Any]]

    def is_ingestion(self, file: str) -> bool:
        """Tell whether a file has the kind that study files cannot have."""
        kind = KINDS.get(str(self.tables[file].get("kind")))
        return kind is not None and not kind.in_files

    def code(self) -> list[str]:
        """Name the code that running it would run: its modules, and the functions of others that it names."""
        modules = [name for name in self.manifest.files if name.endswith(".py")]
        own = {Path(name).stem for name in modules} | {part for name in modules for part in Path(name).parts}
        others = [text for text in _references(self.tables) if text.partition(":")[0].partition(".")[0] not in own]
        return [*modules, *dict.fromkeys(others)]


def unpack(path: Path, folder: Path) -> Unpacked:
    """Raises `InputError` for what is no bundle or reaches outside, and `RunError` for one that has been changed."""
    require_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            members = _members(archive)
            manifest = _manifest(archive, members)
            _require_listed(members, manifest, folder)
            for name in manifest.files:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with archive.open(members[name]) as packed, (folder / name).open("xb") as file:
                    shutil.copyfileobj(packed, file)
    except _UNREADABLE as error:
        raise InputError(f"{path} is no zip file, or is damaged ({error}). Copy it again.") from None
    if changed := [name for name, file in manifest.files.items() if not _is_same(folder / name, file)]:
        raise _changed(changed)
    studies = [name for name in (*manifest.inputs, names.STUDY) if name in manifest.files]
    tables = {name: _tables(folder, name) for name in studies}
    _link_absent(manifest, path.resolve().parent, folder)
    (folder / manifest.directory).mkdir(parents=True, exist_ok=True)
    return Unpacked(folder, manifest, tables)


def require_inside(path: str, place: str) -> None:
    """Refuse a path that leaves the bundle's folder, on any system."""
    parts = path.replace("\\", "/").split("/")
    is_rooted = path.startswith(("/", "\\", "~")) or PureWindowsPath(path).drive or "://" in path
    if is_rooted or ".." in parts or "\0" in path:
        raise InputError(f"{place} has the path {path!r:.200}, which leaves the bundle's folder. Nothing was run.")


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    for member in archive.infolist():
        require_inside(member.filename, "the zip file")
        if stat.S_IFMT(member.external_attr >> 16) not in (0, stat.S_IFREG, stat.S_IFDIR):
            raise InputError(f"{member.filename!r} is a link, and a bundle has only plain files. Nothing was run.")
    files = [member for member in archive.infolist() if not member.is_dir()]
    counts = Counter(os.path.normpath(member.filename) for member in files)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise _changed(repeated)
    return {member.filename: member for member in files}


def _manifest(archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo]) -> Manifest:
    member = members.get(names.MANIFEST)
    if member is None or member.file_size > _LARGEST_MANIFEST:
        raise InputError(f"this is no bundle, since it has no {names.MANIFEST}. `coverlab bundle` makes one.")
    try:
        fields = json.loads(archive.read(member))
        if isinstance(fields, dict) and isinstance(fields.get("format"), int) and fields["format"] > 1:
            raise InputError("a newer coverlab made this bundle. Install the version that its requirements.txt names.")
        manifest = Manifest.model_validate(fields)
    except (json.JSONDecodeError, UnicodeError, RecursionError, pydantic.ValidationError):
        raise InputError(f"the bundle's {names.MANIFEST} is damaged. Copy the bundle again.") from None
    for path in (manifest.directory, *manifest.inputs, *manifest.files, *manifest.absent):
        require_inside(path, names.MANIFEST)
    return manifest


def _require_listed(members: dict[str, zipfile.ZipInfo], manifest: Manifest, folder: Path) -> None:
    """Compare names and sizes, before anything is written."""
    needed = {names.STUDY, names.RESULTS, *manifest.inputs, *([names.REPLICATES] if manifest.conditions else [])}
    sizes = {name: member.file_size for name, member in members.items() if name != names.MANIFEST}
    expected = dict.fromkeys(needed, -1) | {name: file.size for name, file in manifest.files.items()}
    if changed := sorted(name for name in sizes.keys() | expected.keys() if sizes.get(name) != expected.get(name)):
        raise _changed(changed)
    if (size := sum(sizes.values())) > shutil.disk_usage(folder).free:
        raise InputError(f"the bundle takes {size / 1e9:,.1f} GB unpacked. Set TMPDIR to a folder that has room.")


def _changed(files: list[str]) -> RunError:
    return RunError(
        f"changed, added or removed since the bundle was made: {listed(files, 10)}. Nothing was run. Ask for the "
        "original bundle."
    )


def _is_same(path: Path, file: Listed) -> bool:
    return path.stat().st_size == file.size and file.sha256 in named_files.checksums([path])


def _link_absent(manifest: Manifest, beside: Path, folder: Path) -> None:
    """Link to the data that were too large, which the reader has put beside the zip file."""
    if missing := [name for name in manifest.absent if not (beside / name).is_file()]:
        first = manifest.absent[missing[0]]
        others = f" Do the same for {listed(missing[1:], 5)}." if missing[1:] else ""
        raise InputError(
            f"the bundle names data that were too large for it. Put the file with {first.size:,} bytes and the SHA-256 "
            f"{first.sha256} at {beside / missing[0]}.{others}"
        )
    for name, file in manifest.absent.items():
        if not _is_same(beside / name, file):
            raise InputError(
                f"{beside / name} is not the file that the study read. That has {file.size:,} bytes and the SHA-256 "
                f"{file.sha256}."
            )
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).symlink_to(beside / name)


def _tables(folder: Path, name: str) -> dict[str, Any]:
    """Read a study file as `load_study` will, and refuse any path in it that leaves the folder."""
    try:
        tables = parse_study_file(read_text(folder / name, limits.STUDY_FILE_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name} is not valid TOML: {error}.") from None
    named_files.with_texts(tables, lambda _, text: require_inside(text, name))
    for path in _paths(tables, named_files.PATH_KEYS):
        require_inside(path, name)
    return tables


def _paths(value: Any, keys: tuple[str, ...], key: str = "") -> Iterator[str]:
    """Find the text of these keys at any depth. Of what is passed to the user's code, only its own place counts."""
    if isinstance(value, str) and key in (*keys, "function"):
        yield value.rpartition(":")[0] if key == "function" else value
    for item in value if isinstance(value, list) else ():
        yield from _paths(item, keys, key)
    for name, item in value.items() if isinstance(value, dict) else ():
        is_passed = (key in ROLES.values() and "function" in value) or (not key and name == "design")
        yield from _paths(item, ("directory",) if is_passed else keys, name)


def _references(value: Any, key: str = "") -> list[str]:
    if isinstance(value, dict):
        return [text for name, item in value.items() for text in _references(item, name)]
    if isinstance(value, list):
        return [text for item in value for text in _references(item, key)]
    is_code = isinstance(value, str) and (key == "function" or (key not in ("name", "label") and is_reference(value)))
    return [value] if is_code else []
