"""A file or a folder of the store: on a disk, or at any URL that fsspec knows."""

import asyncio
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any, TypeVar

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from coverlab_workers.errors import CoverlabError, InputError, StoreError, redact
from coverlab_workers.storage.disks import GROUP_CURE, make_folder, share

T = TypeVar("T")
U = TypeVar("U")

_REQUESTS_AT_ONCE = 16
_AWS_FILES = {"AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials", "AWS_CONFIG_FILE": "~/.aws/config"}
_credentials_read: dict[str, Any] = {}


@dataclass(frozen=True)
class StorePath:
    """`name` lies within `root`, which is an absolute path or a URL.

    What is not there raises `FileNotFoundError`, and every other fault `StoreError`.
    """

    root: str
    name: str = ""

    def __truediv__(self, name: str) -> "StorePath":
        return StorePath(self.root, f"{self.name}/{name}".strip("/"))

    def __str__(self) -> str:
        return f"{self.root if self.on_disk else redact(self.root)}/{self.name}".rstrip("/")

    __repr__ = __str__

    @property
    def on_disk(self) -> bool:
        return "://" not in self.root

    def free_bytes(self) -> float:
        return shutil.disk_usage(self.root).free if self.on_disk else float("inf")

    def names(self) -> list[str]:
        """The names in the folder. A missing folder has none."""
        with suppress(FileNotFoundError), self.guard():
            paths = self.file_system.ls(self.full_path, detail=False)
            return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)
        return []

    def files(self) -> dict[str, int]:
        """The paths of all files below the folder, relative to it, with their sizes."""
        with self.guard():
            found = self.file_system.find(self.full_path, detail=True)
        return {name.removeprefix(self.full_path).lstrip("/"): about["size"] for name, about in found.items()}

    def read(self) -> bytes:
        with self.guard():
            if not self.on_disk:
                return self.file_system.cat_file(self.full_path)
            with open(self.full_path, "rb", buffering=0) as file:
                return file.readall()

    def read_into(self, rows: Any, names: list[str], offsets: list[int]) -> None:
        """Fill each row of an array from that file of the folder, at that offset."""
        folder, system, on_disk = self.full_path, self.file_system, self.on_disk

        def fill(i: int) -> int:
            if on_disk:  # a third of fsspec's time, for what is an ingestion's innermost loop
                with open(f"{folder}/{names[i]}", "rb", buffering=0) as file:
                    file.seek(offsets[i])
                    return file.readinto(rows[i]) or 0
            found = system.cat_file(f"{folder}/{names[i]}", start=offsets[i], end=offsets[i] + rows[i].nbytes)
            rows[i].data.cast("B")[: len(found)] = found
            return len(found)

        with self.guard():
            if sum(self.each(fill, range(len(names)))) != rows.nbytes:
                raise OSError("a file is cut short")

    def write(self, *parts: Any, durable: bool = False) -> None:
        """The file is never seen half written. If `durable`, it also survives a power cut."""
        with self.guard():
            if not self.on_disk:
                self.file_system.pipe_file(self.full_path, b"".join(parts))
                return
            temporary = Path(f"{self.full_path}.{uuid.uuid4().hex}.partial")
            try:
                with _create(temporary) as file:
                    file.writelines(parts)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                share(temporary)
                temporary.replace(self.full_path)
            except BaseException:
                temporary.unlink(missing_ok=True)
                raise

    def remove(self) -> None:
        with suppress(FileNotFoundError), self.guard():
            self.file_system.rm(self.full_path, recursive=True)

    def remove_files(self, names: list[str]) -> None:
        """Remove those files of this folder, and any folders that they leave empty."""

        def remove(name: str) -> None:
            with suppress(FileNotFoundError), self.guard():
                self.file_system.rm_file((self / name).full_path)

        self.each(remove, names)
        for folder in {Path(self.full_path, name).parent for name in names} if self.on_disk else ():
            with suppress(OSError):
                os.removedirs(folder)

    def each(self, function: Callable[[T], U], items: Iterable[T]) -> list[U]:
        """Like `map`, but the requests to a remote store run concurrently."""
        if self.on_disk:
            return list(map(function, items))
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
            return list(threads.map(function, items))

    def zarr(self, *, write: bool = False, strict: bool = False) -> "_GuardedStore":
        """Zarr reads a lost chunk as missing values. With `strict` that is an error."""
        if self.on_disk:
            return _GuardedStore(LocalStore(self.full_path, read_only=not write), self, strict)
        remote = FsspecStore(_asynchronous(self.root), read_only=not write, path=self.full_path)
        return _GuardedStore(remote, self, strict)

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            if self.root.startswith("s3"):
                _renew_credentials(self.root)
            yield
        except (FileNotFoundError, CoverlabError):
            raise
        except Exception as error:  # each of fsspec's back ends has errors of its own
            cause = redact(str(getattr(error, "strerror", None) or error).rstrip(".")) or type(error).__name__
            cure = "Check free space, permissions and the network connection."
            if not self.on_disk:
                cure = "Check free space, the network connection, and that the credentials have not expired."
            elif isinstance(error, PermissionError):
                cure = GROUP_CURE
            raise StoreError(f"the store {StorePath(self.root)} failed: {cause}. {cure}") from None

    @property
    def file_system(self) -> Any:
        return _open(self.root)[0]

    @property
    def full_path(self) -> str:
        return f"{_open(self.root)[1]}/{self.name}".rstrip("/")


def _create(file: Path) -> IO[bytes]:
    """Another process may remove the folder while it is still empty."""
    for _ in range(10):
        with suppress(FileNotFoundError):
            return file.open("wb")
        make_folder(file.parent)
    return file.open("wb")


@lru_cache(maxsize=16)
def _open(root: str) -> tuple[Any, str]:
    """Credentials come from each process's own environment. Other processes write too, so no listing is kept."""
    if "://" not in root:  # fsspec would take a name with :: for a chain of URLs
        return LocalFileSystem(), root.rstrip("/")
    scheme = root.partition("://")[0]
    options = {"auto_mkdir": True} if scheme == "local" else {}
    try:
        system, path = fsspec.core.url_to_fs(root, use_listings_cache=False, skip_instance_cache=True, **options)
    except ImportError as error:
        cure = "Install coverlab's extra s3." if scheme == "s3" else f"{str(error).rstrip('.')}."
        raise InputError(f"the store {redact(root)} needs a package that is missing. {cure}") from None
    except ValueError:
        raise InputError(
            f"the store {redact(root)} is not supported. Give a path, or a URL that fsspec knows, as s3://bucket/folder."
        ) from None
    return system, path.rstrip("/")


def _renew_credentials(root: str) -> None:
    """boto reads its files and variables only once, so it starts again when they have changed."""
    now: list[Any] = [os.environ.get(name) for name in ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_PROFILE")]
    for variable, usual in _AWS_FILES.items():
        with suppress(OSError):
            now.append(os.stat(os.path.expanduser(os.environ.get(variable, usual))).st_mtime_ns)
    if _credentials_read.setdefault(root, now) != now:
        system = _open(root)[0]
        system.session = None
        system.connect(refresh=True)
        _credentials_read[root] = now


@lru_cache(maxsize=16)
def _asynchronous(root: str) -> Any:
    return AsyncFileSystemWrapper(_open(root)[0], asynchronous=True)


class _GuardedStore(WrapperStore[Any]):
    """Raises `StoreError` when the store fails, so that this is not mistaken for a chunk that cannot be decoded."""

    def __init__(self, store: Any, path: StorePath, strict: bool) -> None:
        super().__init__(store)
        self._path = path
        self._strict = strict

    def __reduce__(self) -> Any:
        return partial(self._path.zarr, write=not self.read_only, strict=self._strict), ()

    def with_read_only(self, read_only: bool = False) -> Any:
        return self._path.zarr(write=not read_only, strict=self._strict)

    async def _ensure_open(self) -> None:
        with self._path.guard():
            if self._path.on_disk and not self.read_only:
                make_folder(Path(self._path.full_path))
            await super()._ensure_open()

    async def _open(self) -> None:
        await self._ensure_open()

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        with self._path.guard():
            found = await super().get(key, *arguments, **options)
        if found is None and self._strict and "/c/" in f"/{key}":
            raise FileNotFoundError(f"{key} is gone from {self._path}")
        return found

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await asyncio.to_thread((self._path / key).write, value.as_numpy_array().data)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        with self._path.guard():
            if not await self.exists(key):
                await self.set(key, value)

    async def delete(self, key: str) -> None:
        with self._path.guard():
            await super().delete(key)

    async def delete_dir(self, prefix: str) -> None:
        with self._path.guard():
            await super().delete_dir(prefix)
