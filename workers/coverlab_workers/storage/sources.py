"""The user's modules in the store: a text file for each, in a folder that is named by their hash."""

from dataclasses import dataclass

from coverlab_workers.errors import RunError
from coverlab_workers.hashing import digest
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes, write_group
from coverlab_workers.usercode.modules import Module


@dataclass(frozen=True)
class StoredSource:
    store: StorePath
    key: str

    @classmethod
    def put(cls, store: StorePath, modules: dict[str, Module]) -> "StoredSource":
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
            raise RunError(f"the store's copy of the study's code, {self.folder}, is lost or damaged. Submit it again.")
        return found
