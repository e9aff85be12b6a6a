"""The files that go into a bundle, gathered before any is packed."""

import glob
import os
import re
import sys
import zipfile
from pathlib import Path

from coverlab.bundles.manifest import MANIFEST, Listed, Manifest
from coverlab.studies.named_files import checksums, files_at
from coverlab_workers import limits

# The folders of an absolute path, where one can begin in prose, in a message or in a page.
_FOLDERS = re.compile(r"""(?:(?<=[\s"'`(\[=;>,])|^)(?:/[\w.@+~-]+)+/(?=[\w.@+~-])""")
_FRAME = re.compile(r"""(File (?:"|&#34;|&quot;))/[^"&\n]*/""")
_PROGRAMS = re.compile(r"(<script>.*?</script>|<style>.*?</style>|data:[\w/+]+;base64,[\w+/=]+)", re.DOTALL)


class Contents:
    """Files that are made for the bundle are written to the folder `scratch`. Data stay where they are.

    Attributes
    ----------
    files : dict
        Where each is now, by its path in the bundle.
    originals : dict
        The path in the bundle of each of the user's files, folders and patterns.
    """

    def __init__(self, scratch: Path) -> None:
        self.files: dict[str, Path] = {}
        self.originals: dict[str, str] = {}
        self._scratch = scratch
        self._data: list[str] = []
        self._taken: set[str] = set()

    def new(self, path: str) -> Path:
        """Add a file, and give the place at which to write it."""
        file = self.files[path] = self._scratch / path
        self._taken.update(str(part).casefold() for part in (Path(path), *Path(path).parents))
        file.parent.mkdir(parents=True, exist_ok=True)
        return file

    def add_bytes(self, path: str, contents: bytes) -> None:
        self.new(path).write_bytes(contents)

    def add_data(self, location: str, folder: str = "data") -> str:
        """Add the files at an absolute path or pattern, and give the one that names them in the bundle."""
        if location in self.originals:
            return self.originals[location]
        top = Path(location)
        while not top.exists() and glob.has_magic(str(top)):
            top = top.parent
        base = self.free_path(top.name or "files", folder).rpartition("/")[0]
        for file in files_at(location):
            path = f"{base}/{os.path.relpath(file, top.parent)}"
            self.files[path] = Path(file)
            self.originals[file] = path
            self._data.append(path)
        self.originals[location] = f"{base}/{os.path.relpath(location, top.parent)}"
        return self.originals[location]

    def free_path(self, name: str, folder: str = "data") -> str:
        """Take a path with that name, which nothing else has."""
        path = f"{folder}/{name}"
        number = 1
        while path.casefold() in self._taken:
            number += 1
            path = f"{folder}/{number}/{name}"
        self._taken.add(path.casefold())
        return path

    def too_large(self) -> list[str]:
        """Choose the files of data to leave out, the largest first, until the others are within the limit."""
        sizes = {path: self.files[path].stat().st_size for path in self._data}
        excess = sum(sizes.values()) - limits.BUNDLED_DATA_BYTES
        chosen = []
        for path in sorted(sizes, key=sizes.__getitem__, reverse=True):
            if excess > 0:
                chosen.append(path)
                excess -= sizes[path]
        return sorted(chosen)

    def listed(self, paths: list[str]) -> dict[str, Listed]:
        files = [self.files[path] for path in paths]
        return {
            path: Listed(size=file.stat().st_size, sha256=checksum)
            for path, file, checksum in zip(paths, files, checksums(files), strict=True)
        }

    def scrubbed(self, text: str, folders: list[str]) -> str:
        """Make the paths in a text relative to the bundle, to `folders` or to a library. Others keep only a name."""
        prefixes = {*folders, *sys.path, str(Path.home())}
        new = {f"{prefix}/": "" for prefix in prefixes if os.path.isabs(prefix) and prefix != os.sep}
        new |= {folder: "." for folder in folders if folder != os.sep} | self.originals
        present = sorted((old for old in new if old in text), key=len, reverse=True)
        known = re.compile(r"(?<![\w./-])(?:" + "|".join(map(_whole, present)) + ")")
        parts = _PROGRAMS.split(text)
        for position in range(0, len(parts), 2):
            part = known.sub(lambda match: new[match[0]], parts[position]) if present else parts[position]
            parts[position] = _FOLDERS.sub("", _FRAME.sub(r"\1", part))
        return "".join(parts)

    def pack(self, manifest: Manifest, path: Path) -> None:
        self.add_bytes(MANIFEST, manifest.model_dump_json(indent=1).encode())
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
            for name in (*manifest.files, MANIFEST):
                archive.write(self.files[name], name)


def _whole(path: str) -> str:
    """Give a pattern for a folder with its slash, or for a path that is not the beginning of a longer name."""
    return re.escape(path) + ("" if path.endswith("/") else r"(?![\w/-])")
