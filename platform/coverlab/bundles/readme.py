"""A bundle's README and its requirements file."""

import re
from collections.abc import Collection, Mapping
from importlib.metadata import version

from coverlab.bundles import manifest as names
from coverlab.bundles.manifest import Manifest
from coverlab_workers.errors import counted, listed
from coverlab_workers.usercode.r.embedded import PACKAGE

_MOST_LISTED = 20
_ABOUT = {
    names.STUDY: "The study: its factors, methods and seed",
    names.RESULTS: "The results, with every digit",
    names.REPLICATES: "A row for each condition and replicate, with its outputs. `status` is 2 if it failed.",
    names.FAILURES: "The causes of failures: the first replicate with each, and their `count`",
    names.REPORT: "The report, for a browser",
    names.REQUIREMENTS: "The versions that computed the results",
    names.MANIFEST: "The checksum of each file",
}


def requirements(versions: Mapping[str, str]) -> str:
    """Pin each library. Where replicates were computed under several versions, the last is pinned.

    coverlab is named only in a comment. No package index has it, so pip would fail, or fetch another of that name.
    """
    lines = [f"# Python {versions.get('python', 'unknown')}"]
    for library, joined in sorted(versions.items(), key=lambda item: item[0].casefold()):
        *earlier, last = joined.split(", ")
        if library == "python":
            continue
        if library == "R" or library.startswith(PACKAGE):
            lines.append(f"# {library.replace(PACKAGE, 'R package ')} {joined}")
        elif library == "coverlab":
            lines.append(f"# coverlab=={last}, which you install from its own folder or wheel")
        elif not re.fullmatch(r"\d[\w.+!-]*", last):
            lines.append(f"# {library}, of an unknown version")
        else:
            lines.append(f"{library}=={last}" + (f"  # some replicates had {', '.join(earlier)}" if earlier else ""))
    return "\n".join(lines) + "\n"


def readme(manifest: Manifest, files: Collection[str], archive: str) -> str:
    replicates = sum(condition.replicates for condition in manifest.conditions)
    size = f", with {counted(len(manifest.conditions), 'condition')} and {counted(replicates, 'replicate')} in all"
    rows = {f"`{name}`": about for name, about in _ABOUT.items() if name in (*files, names.MANIFEST)}
    rows |= {f"`{name}`": "A study that makes the data, and runs first" for name in manifest.inputs}
    others = [name for name in files if name not in (*names.OWN_FILES, *manifest.inputs)]
    code = [f"`{name}`" for name in others if name.endswith(names.CODE_ENDINGS)]
    data = [f"`{name}`" for name in others if not name.endswith(names.CODE_ENDINGS)]
    rows |= {listed(code, _MOST_LISTED): "The code that computed the results"} if code else {}
    rows |= {listed(data, _MOST_LISTED): "The files that it read"} if data else {}
    lines = [
        f"# {manifest.name}",
        "",
        f"A study of the kind `{manifest.kind}`, made with coverlab{size if replicates else ''}.",
        "",
        "| File | Holds |",
        "|---|---|",
        *(f"| {name} | {about} |" for name, about in rows.items()),
        "",
        "## To reproduce it",
        "",
        f"You need Python {manifest.versions.get('python', '3')}{_with_r(manifest.versions)}.",
        f"Install coverlab {version('coverlab')} or later from its own folder or wheel. Then:",
        "",
        f"    pip install -r {names.REQUIREMENTS}",
        f"    coverlab reproduce {archive}",
        "",
        "That computes the study again in a temporary folder, and exits with 0 only if it agrees with this bundle.",
        *(["For a quick check, add `--replicates 20`."] if replicates else []),
        *_by_hand(manifest),
        *_streams(manifest),
        *_absent(manifest),
    ]
    return "\n".join(lines) + "\n"


def _with_r(versions: Mapping[str, str]) -> str:
    if "R" not in versions:
        return ""
    has_packages = any(library.startswith(PACKAGE) for library in versions)
    return f", and R {versions['R']}" + (f" with the packages that {names.REQUIREMENTS} names" if has_packages else "")


def _by_hand(manifest: Manifest) -> list[str]:
    if manifest.cube or manifest.inputs:
        return []
    if manifest.directory == ".":
        return ["", f"To work with the study, unpack the bundle and give `coverlab run {names.STUDY}` there."]
    path = "../" * len(manifest.directory.split("/")) + names.STUDY
    return ["", f"To work with the study, unpack the bundle and give `coverlab run {path}` in `{manifest.directory}`."]


def _streams(manifest: Manifest) -> list[str]:
    if manifest.cube:
        return []
    if manifest.streams > 1:
        return ["", f"The study has `streams = {manifest.streams}`: no edit to its code changes its random numbers."]
    return [
        "",
        "The study has `streams = 1`: the random numbers of its own code follow from that code and from the versions",
        "of its libraries. `coverlab reproduce` uses the original ones. `coverlab run` may draw others.",
    ]


def _absent(manifest: Manifest) -> list[str]:
    if not manifest.absent:
        return []
    rows = [f"| `{path}` | {file.size:,} | `{file.sha256}` |" for path, file in manifest.absent.items()]
    more = [f"{names.MANIFEST} lists the others."] if len(rows) > _MOST_LISTED else []
    return [
        "",
        "## Data that were too large",
        "",
        "Put these files at these paths, from the folder that has the zip file.",
        "",
        "| File | Bytes | SHA-256 |",
        "|---|--:|---|",
        *rows[:_MOST_LISTED],
        *(["", *more] if more else []),
    ]
