"""A queued study's modules and files in the store. Each set of them is a folder that is named by their hash."""

from collections.abc import Mapping
from dataclasses import dataclass

from coverlab_workers.errors import RunError
from coverlab_workers.hashing import digest
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes, write_group
from coverlab_workers.usercode.depends import checksum
from coverlab_workers.usercode.modules import Module
from coverlab_workers.usercode.program import Parcel

_FILES = "files"
_SCRIPT = "script"


@dataclass(frozen=True)
class StoredSource:
    store: StorePath
    key: str

    @classmethod
    def put(cls, store: StorePath, modules: Mapping[str, Module]) -> "StoredSource":
        folder = (source := cls(store, digest(modules))).folder
        folder.each(lambda name: (folder / f"{name}.py").write(modules[name].text.encode()), modules)
        write_group(folder, {"modules": {name: module[1:] for name, module in modules.items()}})
        return source

    @property
    def folder(self) -> StorePath:
        return self.store / f"data/{self.key}"

    def modules(self) -> dict[str, Module]:
        """Checked against the hash, so that no other text is ever run."""
        try:
            listed = attributes(self.folder).get("modules", {})
            found = {name: Module((self.folder / f"{name}.py").read().decode(), *listed[name]) for name in listed}
        except (*DAMAGED, TypeError):
            found = {}
        if digest(found) != self.key:
            raise _damaged(self.folder)
        return found


@dataclass(frozen=True)
class StoredFiles:
    """The files of a study's `depends`, each under its checksum."""

    store: StorePath
    key: str

    @classmethod
    def put(cls, store: StorePath, files: Mapping[str, bytes]) -> "StoredFiles":
        checksums = {path: checksum(contents) for path, contents in files.items()}
        stored = cls(store, digest(checksums))
        stored.folder.each(lambda path: (stored.folder / checksums[path]).write(files[path]), files)
        write_group(stored.folder, {_FILES: checksums})
        return stored

    @property
    def folder(self) -> StorePath:
        return self.store / f"data/{self.key}"

    def files(self) -> dict[str, bytes]:
        """Give their contents by path, checked against the hash."""
        try:
            listed = attributes(self.folder).get(_FILES, {})
            files = {path: (self.folder / name).read() for path, name in listed.items()}
        except (*DAMAGED, TypeError):
            files = {}
        if digest({path: checksum(contents) for path, contents in files.items()}) != self.key:
            raise _damaged(self.folder)
        return files


@dataclass(frozen=True)
class StoredParcel:
    """`keys` has the folders of the files, of the script, and of each import that has one, by the import's number."""

    store: StorePath
    keys: Mapping[str, str]

    @classmethod
    def put(cls, store: StorePath, parcel: Parcel) -> "StoredParcel":
        keys = {str(number): StoredSource.put(store, texts).key for number, texts in enumerate(parcel.texts) if texts}
        if parcel.files:
            keys[_FILES] = StoredFiles.put(store, parcel.files).key
        if parcel.transcript:
            keys[_SCRIPT] = StoredSource.put(store, {_SCRIPT: parcel.transcript}).key
        return cls(store, keys)

    def parcel(self, imports: int) -> Parcel:
        keys = [self.keys.get(str(number)) for number in range(imports)]
        texts = tuple(StoredSource(self.store, key).modules() if key else {} for key in keys)
        files = StoredFiles(self.store, self.keys[_FILES]).files() if _FILES in self.keys else {}
        script = StoredSource(self.store, self.keys[_SCRIPT]).modules() if _SCRIPT in self.keys else {}
        return Parcel(texts, files, transcript=script.get(_SCRIPT))


def _damaged(folder: StorePath) -> RunError:
    return RunError(f"the store's copy of the study's code, {folder}, is lost or damaged. Submit it again.")
