"""Opening users' files: existence, size, compression and encoding."""

import codecs
import glob
import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from coverlab_workers.errors import InputError, choices


def expand(location: str) -> list[Path]:
    """The file or folder of that name, or else those that match it as a pattern."""
    if "://" in location:
        raise InputError("a path must be a local file or folder, not a URL. Download the data first.")
    path = Path(location).expanduser()
    if path.exists():
        return [path]
    if not (matches := sorted(glob.glob(str(path), recursive=True))):
        require_file(path)
    return list(map(Path, matches))


@contextmanager
def named(path: Path | str) -> Iterator[None]:
    """Put the path in front of any `InputError` that lacks it."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def require_file(path: Path) -> bytes:
    """The first bytes of the file, which tell its format."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file.")
        with path.open("rb") as file:
            return file.read(8)
    except FileNotFoundError:
        beside = sorted(entry.name for entry in path.parent.glob(f"*{path.suffix}"))
        cure = choices(path.name, beside, most=8) if beside else "Check the path."
        raise InputError(f"there is no file {path}. {cure}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from None


def require_size(path: Path, size: int, most: int) -> None:
    if size > most:
        raise InputError(f"{path} is too large: the limit for such a file is {most // 10**6:,} MB.")


def read_text(path: Path, most: int) -> str:
    """UTF-8, or what a byte-order mark declares; gzipped or not. Every line ends in a newline alone."""
    start = require_file(path)
    require_size(path, path.stat().st_size, most)
    try:
        with gzip.open(path) if start.startswith(b"\x1f\x8b") else path.open("rb") as file:
            content = bytearray()
            while piece := file.read(1 << 24):
                content += piece
                require_size(path, len(content), most)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save the file as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
