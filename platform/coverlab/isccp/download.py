"""Downloading the H-series from NOAA's public bucket."""

import hashlib
import os
import re
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from coverlab.results.progress import is_shown
from coverlab_workers.errors import InputError, Note, RunError, choices, listed, redact
from coverlab_workers.hashing import digest
from coverlab_workers.isccp import names

T = TypeVar("T")

_NOAA = "s3://noaa-cdr-cloud-properties-isccp-pds/data/isccp-basic"
_PRODUCTS = ("basic-hgm", "basic-hgh", "basic-hgg")
_THREADS, _BYTES_AT_ONCE = 4, 2_000_000
# Seconds between attempts, on top of the quick ones that s3fs makes.
_RETRY_PAUSES = (1.0, 4.0, 15.0)


@dataclass(frozen=True)
class _RemoteFile:
    key: str
    size: int
    tag: str

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    def matches(self, path: Path) -> bool:
        """S3's tag is the content's MD5, unless the object went up in parts."""
        if not path.is_file() or path.stat().st_size != self.size:
            return False
        if not re.fullmatch("[0-9a-f]{32}", self.tag):
            return True
        with path.open("rb") as file:
            return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest() == self.tag


def fetch(
    folder: str | os.PathLike[str],
    *,
    start: str,
    end: str | None = None,
    product: str = "basic-hgm",
    source: str | None = None,
    endpoint: str | None = None,
    progress: bool | None = None,
) -> list[Path]:
    """Download the files of some months, with no account, and return their paths.

    A file gets its name only once it is complete. Calling this again resumes where it stopped, even within a file.

    Parameters
    ----------
    folder : path
    start, end : str
        The first and last month, as YYYY-MM. By default `end` is `start`.
    product : {"basic-hgm", "basic-hgh", "basic-hgg"}
        Monthly means, monthly means for each UTC hour, or every three hours.
    source : str, optional
        An s3:// folder that holds the product's files, in place of NOAA's.
    endpoint : str, optional
        The URL of an S3 server other than Amazon's. Default: `AWS_ENDPOINT_URL`.
    progress : bool, optional
        Whether to show a bar. By default only on a terminal or in a notebook.
    """
    first, last = _month("start", start), _month("end", end or start)
    if last < first:
        raise InputError(f"end: {end} is before the start, {start}.")
    product = f"basic-{product}" if f"basic-{product}" in _PRODUCTS else product
    if product not in _PRODUCTS:
        raise InputError(f"product: {product!r} cannot be fetched. {choices(product, _PRODUCTS)}")
    source = source or f"{_NOAA}/{product.removeprefix('basic-')}"
    if not re.fullmatch(r"s3://[\w.-]+(/.*)?", source):
        raise InputError(f"source: must be a folder such as s3://bucket/isccp/hgm, not {redact(source)!r}.")
    if (target := Path(folder).expanduser()).exists() and not target.is_dir():
        raise InputError(f"{target} is a file. Give a folder.")
    bucket = _Bucket(endpoint)
    try:
        objects = bucket.find(source, product, first, last)
    except OSError as error:
        raise RunError(f"{source} cannot be listed: {error}. Check the connection, and the source.") from None
    if not objects:
        raise InputError(f"{source} has no {product} files for those months. NOAA's run from 1983-07 to 2017-06.")
    present = {_month_of(each.name) for each in objects}
    if absent := [f"{m // 12}-{m % 12 + 1:02}" for m in range(first, last + 1) if m not in present]:
        warnings.warn(f"{source} has no files for {listed(absent, 6)}.", Note, stacklevel=2)

    target.mkdir(parents=True, exist_ok=True)
    total = sum(each.size for each in objects)
    with (
        tqdm(desc=product, total=total, unit="B", unit_scale=True, leave=False, disable=not is_shown(progress)) as bar,
        ThreadPoolExecutor(_THREADS) as pool,
    ):
        try:
            failures = [each for each in pool.map(lambda each: bucket.download(each, target, bar), objects) if each]
        finally:
            bucket.stopped.set()
    if failures:
        raise RunError(f"some files did not arrive: {listed(failures, 3)}. The rest are kept: run it again to resume.")
    return [target / each.name for each in objects]


class _Bucket:
    def __init__(self, endpoint: str | None) -> None:
        try:
            import s3fs
        except ImportError:
            raise InputError("downloading needs s3fs. Install it: pip install s3fs") from None
        if endpoint and not re.match("https?://[^/]", endpoint):
            raise InputError(f"endpoint: must be a URL such as https://host:9000, not {redact(endpoint)!r}.")
        server: dict[str, Any] = {"config_kwargs": {"retries": {"total_max_attempts": 1}}}  # s3fs has its own
        server |= {"endpoint_url": endpoint} if endpoint else {}
        self._files = s3fs.S3FileSystem(anon=True, skip_instance_cache=True, use_listings_cache=False, **server)
        self.stopped = threading.Event()
        self._failures_in_a_row = 0

    def find(self, source: str, product: str, first: int, last: int) -> list[_RemoteFile]:
        """Folders named for a year or a month are entered only if they are wanted."""
        found, folders = {}, [source.rstrip("/")]
        while folders:
            for entry in self._retried(self._files.ls, folders.pop(), detail=True):
                name = entry["name"].rstrip("/").rpartition("/")[2]
                if entry["type"] == "directory":
                    span = (f"{first // 12:04}{first % 12 + 1:02}", f"{last // 12:04}{last % 12 + 1:02}")
                    if re.fullmatch(r"\d{4}(\d\d)?", name) and span[0][: len(name)] <= name <= span[1][: len(name)]:
                        folders.append(entry["name"])
                elif (parsed := names.parse(name)) and parsed.product == product and first <= _month_of(name) <= last:
                    found[name] = _RemoteFile(entry["name"], entry["size"], entry.get("ETag", "").strip('"'))
        return [found[name] for name in sorted(found)]

    def download(self, wanted: _RemoteFile, folder: Path, bar: Any) -> str | None:
        """Returns what went wrong, if anything. The tag is in the partial file's name, so versions never mix."""
        path, partial = folder / wanted.name, folder / f".{wanted.name}.{digest(wanted.tag)[:8]}.partial"
        if self.stopped.is_set():
            return f"{wanted.name} (not tried)"
        if wanted.matches(path):
            bar.update(wanted.size)
            return None
        try:
            for _ in range(2):
                self._complete(wanted, partial, bar)
                if wanted.matches(partial):
                    os.replace(partial, path)
                    self._failures_in_a_row = 0
                    return None
                bar.update(-partial.stat().st_size)
                partial.unlink()
            raise OSError("its checksum is wrong")
        except OSError as error:
            self._failures_in_a_row += 1
            if self._failures_in_a_row >= 2 * _THREADS:  # the connection or the disk is gone
                self.stopped.set()
            return f"{wanted.name} ({error})"

    def _complete(self, wanted: _RemoteFile, partial: Path, bar: Any) -> None:
        with partial.open("ab") as file:
            bar.update(file.tell())
            while (have := file.tell()) < wanted.size:
                if self.stopped.is_set():
                    raise OSError("stopped")
                stop = min(have + _BYTES_AT_ONCE, wanted.size)
                content = self._retried(self._files.cat_file, wanted.key, start=have, end=stop)
                if not content:
                    raise OSError("stopped")
                bar.update(file.write(content))

    def _retried(self, call: Callable[..., T], *arguments: Any, **options: Any) -> T:
        """Any failure of the network comes out as an `OSError`."""
        from aiohttp import ClientError
        from botocore.exceptions import BotoCoreError

        pauses = list(_RETRY_PAUSES)
        while True:
            try:
                return call(*arguments, **options)
            except (FileNotFoundError, PermissionError) as error:
                cause = "it is not there" if isinstance(error, FileNotFoundError) else "access is denied"
                raise OSError(cause) from None
            except (OSError, BotoCoreError, ClientError) as error:
                if not pauses or self.stopped.wait(pauses.pop(0)):
                    raise OSError(redact(str(error).rstrip("."))) from None


def _month(key: str, text: str) -> int:
    if not (found := re.fullmatch(r"(\d{4})-?(0?[1-9]|1[0-2])(-01)?", str(text))):
        raise InputError(f"{key}: must be a month such as 2009-01, not {text!r}.")
    return 12 * int(found[1]) + int(found[2]) - 1


def _month_of(name: str) -> int:
    parsed = names.parse(name)
    assert parsed is not None
    return 12 * parsed.year + parsed.month - 1
