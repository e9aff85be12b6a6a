"""Study files: TOML that says the same as the Python."""

import ast
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from coverlab.kinds import DEFAULT_WITH_DATA, DEFAULT_WITHOUT_DATA, KINDS
from coverlab.readers.files import read_text
from coverlab.studies.base import ROLES, Study
from coverlab.studies.components import error_context
from coverlab.studies.provenance import is_reference
from coverlab_workers import limits
from coverlab_workers.errors import InputError, choices
from coverlab_workers.spec import TOO_DEEP, TOO_LONG, count_values
from coverlab_workers.usercode.loading import Loader

# Each form also matches when it is left open, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]+|\\.|"(?!""))*"{0,5}|"(?:[^"\\\n]+|\\.)*"?|'
    r"'''(?:[^']+|'(?!''))*'{0,5}|'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)
# A number or a time has one dot at most.
_DOTTED_KEY = re.compile(r"(?:\.[ \t]*[\w-]+[ \t]*){2,}")


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file. The paths and modules that it names are looked for beside it."""
    text = read_text(Path(path), limits.STUDY_FILE_BYTES)
    with error_context(os.fspath(path)):
        try:
            given = parse_study_file(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"this is not valid TOML: {error}.") from None
        return _study(given, Path(path).resolve().parent)


def parse_study_file(text: str) -> dict[str, Any]:
    """Parse a study file's text. If that was pasted from a page, it has no-break spaces around its keys."""
    return parse_toml(re.sub(r"(?m)^[^\"'\n]*", lambda start: start.group().replace("\xa0", " "), text))


def parse_toml(text: str) -> dict[str, Any]:
    """Parse as `tomllib.loads` does, but raise `InputError` for text that is past a limit."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "_" + "\n" * found.group().count("\n"), text)
    _check_dots(bare)
    try:
        given = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except (RecursionError, ValueError) as error:
        raise InputError(TOO_LONG if isinstance(error, ValueError) else TOO_DEEP) from None
    count_values(given)
    return given


def _check_dots(bare: str) -> None:
    """Refuse keys with too many dots. For each key and each dot, the parser walks the whole path from the top."""
    keys = _DOTTED_KEY.findall(bare)
    if not keys:
        return
    dots = [key.count(".") for key in keys]
    longest = max(dots)
    most = min(limits.DEPTH, limits.KEY_STEPS // (sum(dots) + bare.count("=")))
    if longest > most:
        line = bare.count("\n", 0, bare.index(keys[dots.index(longest)])) + 1
        raise InputError(
            f"line {line}: a key has {longest:,} dots, and the limit for this file is {most}. Each dot opens a "
            "table, so use fewer, or put the name in quotes."
        )


def _study(given: dict[str, Any], folder: Path) -> Study:
    kinds = {name: each for name, each in KINDS.items() if each.in_files}
    kind = given.pop("kind", DEFAULT_WITH_DATA if "data" in given else DEFAULT_WITHOUT_DATA)
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"unknown kind {kind!r:.80}. {choices(kind, kinds)}")
    # A file has a [[method]] table for each method, where Python has one list.
    fields = {ROLES.get(field, field): field for field in kinds[kind].study.model_fields}
    for key in given:
        if key not in fields:
            raise InputError(f"unknown key {key!r:.80} in a {kind} study. {choices(key, ['kind', *fields])}")
    for key, field in fields.items():
        if field in ROLES:
            _place_components(key, given.get(key), folder)
    if "depends" in given:
        given["depends"] = _relative_to(folder, given["depends"])
    _place_data(given.get("data", {}), folder)
    given = _with_python_values(given, folder, Loader())
    return kinds[kind].study(**{fields[key]: value for key, value in given.items()})


def _with_python_values(given: Any, folder: Path, loader: Loader) -> Any:
    """Replace each table such as { python = "None" } or { python = "module:name" } by the value that it stands for."""
    if isinstance(given, list):
        return [_with_python_values(item, folder, loader) for item in given]
    if not isinstance(given, dict):
        return given
    text = given.get("python")
    if not isinstance(text, str) or given.keys() - {"python", "directory"}:
        return {key: _with_python_values(item, folder, loader) for key, item in given.items()}
    if is_reference(text):
        return loader.load(text, str(_relative_to(folder, given.get("directory", "."))))
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(
            f'python = {text!r:.60} must be a value such as "None" or "(1, 2)", or "module:name".'
        ) from None


def _place_components(key: str, tables: Any, folder: Path) -> None:
    """Make the paths in the tables of one role relative to the study file's folder."""
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"each {key} needs a table headed [[{key}]], with double brackets.")
    for table in tables:
        if "function" in table:
            table["directory"] = _relative_to(folder, table.get("directory", "."))
        if table.get("type") == "chronos" and isinstance(table.get("model"), str):
            beside = _relative_to(folder, table["model"])
            if os.path.isdir(beside):
                table["model"] = beside
        if "path" in table and (key == "step" or table.get("type") == "stored"):
            table["path"] = _relative_to(folder, table["path"])
        for name in table.keys() & {"like", "regions"} if key == "step" else ():
            table[name] = _relative_to(folder, table[name])
        if table.get("type") == "regression":
            for index in table["on"] if isinstance(table.get("on"), list) else [table.get("on")]:
                if isinstance(index, dict) and "path" in index:
                    index["path"] = _relative_to(folder, index["path"])


def _place_data(data: Any, folder: Path) -> None:
    """Do the same for the table of the data. A mask may also be a word, or the name of a variable."""
    if not isinstance(data, dict):
        raise InputError('the data need a table headed [data], with path = "data.csv" under it.')
    mask = data.get("mask")
    if isinstance(mask, str) and "." in mask and os.path.exists(_relative_to(folder, mask)):
        data["mask"] = _relative_to(folder, mask)
    for table in (data, data.get("cases")):
        if isinstance(table, dict) and "path" in table:
            table["path"] = _relative_to(folder, table["path"])
    beside = data.get("beside")
    if not isinstance(beside, dict):
        return
    for name, source in beside.items():
        if isinstance(source, dict):
            _place_data(source, folder)
        else:
            beside[name] = _relative_to(folder, source)


def _relative_to(folder: Path, path: Any) -> Any:
    if isinstance(path, list):
        return [_relative_to(folder, each) for each in path]
    if not isinstance(path, str) or "://" in path:
        return path
    if "\0" in path:
        raise InputError(f"{path!r:.60} must be a path, which has no null character. Remove it.")
    return os.path.normpath(os.path.join(folder, os.path.expanduser(path)))
