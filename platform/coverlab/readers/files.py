"""Opening users' files: existence, size, compression and encoding."""

import codecs
import glob
import gzip
import os
import re
import zlib
from pathlib import Path
from typing import Any

from coverlab_workers.errors import InputError, choices, note
from coverlab_workers.spec import as_tuple, path_as_text

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_WESTERN = ("cp1252", "cp850", "mac_roman")
_USUAL = set("áéíóúñçãõâêôàüöäèÁÉÍÓÚÑÇÃÕÂÊÔÜ°ºªµ²³€£–—“”’\xa0")


def check_paths(given: Any) -> str | tuple[str, ...] | None:
    if given is None:
        return None
    paths = tuple(map(path_as_text, as_tuple(given)))
    if not paths or not all(isinstance(each, str) and each and "\0" not in each for each in paths):
        raise InputError(f"must be a path or a list of paths, not {given!r:.60}.")
    return paths if isinstance(given, tuple) else paths[0]


def expand(location: str) -> list[Path]:
    """The file or folder of that name, or else those that match it as a pattern."""
    if "://" in location:
        raise InputError("a path must be a local file or folder, not a URL. Download the data first.")
    path = Path(location).expanduser()
    if os.path.exists(path):
        return [path]
    if not (matches := sorted(glob.glob(str(path), recursive=True))):
        require_file(path)
    return list(map(Path, matches))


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


def read_text(path: Path, most: int, encoding: str | None = None) -> str:
    """In any encoding, gzipped or not. Every line ends in a newline alone."""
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
    encoding = encoding or _encoding(path, bytes(content))
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, line {line}, is not {encoding} text. Save it as UTF-8, or give --encoding."
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"the encoding {encoding!r:.60} is not known. Try utf-8 or cp1252.") from None
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError(f"{path} is not text. A table must be text, Excel or Parquet.")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def possible_encodings(path: Path) -> list[str]:
    """List the code pages that a file may be in, the likeliest first; or none, if it is Unicode or no text."""
    from charset_normalizer import from_bytes

    with path.open("rb") as file:
        some = b"".join(file.readlines(200_000))
    if b"\0" in some or "\ufffd" not in some.decode(errors="replace"):
        return []
    return [match.encoding for match in from_bytes(some)][:8]


def _encoding(path: Path, content: bytes) -> str:
    """What a mark declares, or UTF-8 if that fits. A code page can only be guessed, so that is said."""
    if marked := [name for mark, name in _MARKS.items() if content.startswith(mark)]:
        return marked[0]
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > min(len(content), 2000) / 4 and min(even, odd) < 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode()
    except UnicodeDecodeError as error:
        some = content[max(0, error.start - 1000) :][:200_000]
    else:
        return "utf-8"
    if b"\0" in some:
        return "latin-1"
    # A detector needs far more letters than a table's header has, so the likely code pages are tried first.
    high = bytes(byte for byte in some if byte > 127)
    shares = {name: sum(c in _USUAL for c in high.decode(name, "replace")) / len(high) for name in _WESTERN}
    guess = max(shares, key=shares.__getitem__)
    # An accented letter stands among plain ones, but a word of another script has no plain letter.
    foreign = sum(map(len, re.findall(rb"(?<![a-zA-Z\x80-\xff])[\x80-\xff]{2,}(?![a-zA-Z\x80-\xff])", some)))
    is_foreign = 2 * foreign > len(high)
    if shares[guess] < 0.6 or is_foreign:
        from charset_normalizer import from_bytes

        guess = (
            best.encoding
            if (len(high) > 20 or (is_foreign and foreign > 6)) and (best := from_bytes(some).best())
            else "cp1252"
        )
    guess = "latin-1" if guess == "cp1252" and "\ufffd" in content.decode(guess, "replace") else guess
    note(f"{path.name} is not UTF-8, and is read as {guess}. If its letters look wrong, give --encoding.")
    return guess
