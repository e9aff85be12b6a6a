"""Laying out a study's modules and the files of its `depends`, so that they find each other as they did."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from coverlab.bundles.contents import Contents
from coverlab.bundles.manifest import OWN_FILES
from coverlab.bundles.submitted import RUN_AGAIN, Submitted
from coverlab.studies.provenance import Source
from coverlab_workers.errors import InputError, listed, note
from coverlab_workers.usercode.depends import checksum

_ABSOLUTE = re.compile(r"""["']((?:/|~/|[A-Z]:\\)[\w.-]+[/\\][^"'\n]*)["']""")
_UNNAMED_SCRIPT = "study_code"


class CodeLayout:
    """The working directory and the folders of the modules become one folder of the bundle, `directory`.

    Attributes
    ----------
    directory : str
    scripts : dict
        The name of the module that has each study's script, by the study's name.
    depends : dict
        The paths of each study's files, likewise.
    is_on_disk : bool
        Whether all the code is what this machine has in the user's own files.
    """

    def __init__(self, studies: list[Submitted], contents: Contents) -> None:
        self.scripts: dict[str, str] = {}
        self.depends: dict[str, list[str]] = {}
        self.is_on_disk = True
        self._files: dict[str, bytes] = {}
        self._originals: dict[str, str] = {}
        for study in studies:
            self._add_modules(study)
        for study in studies:
            self._add_script(study)
            self._add_depends(study)
        self.directory = self._choose_directory()
        self.depends = {name: list(map(self._placed, paths)) for name, paths in self.depends.items()}
        for path, text in self._files.items():
            contents.add_bytes(self._placed(path), text)
        contents.originals |= {original: self._placed(path) for original, path in self._originals.items()}
        self._note_absolute_paths()

    def _add(self, path: str, text: bytes, original: str) -> None:
        if self._files.setdefault(path, text) != text:
            raise InputError(f"two different files would be {path} in the bundle. Rename one, and {RUN_AGAIN}.")
        if original:
            self._originals.setdefault(original, path)

    def _add_modules(self, study: Submitted) -> None:
        edited = []
        for name, source in study.provenance.modules.items():
            text = source.on_disk()
            if text is None and source.text is None:
                raise InputError(
                    f"{source.path} has been edited or removed since study {study.name} ran. Restore it, or "
                    f"{RUN_AGAIN}."
                )
            if text is None:
                edited.append(source)
            ending = "/__init__.py" if Path(source.path).stem == "__init__" else ".py"
            self._add(name.replace(".", "/") + ending, _encoded(text or source.text or ""), source.path)
        self.is_on_disk &= not edited
        _note_edits(study, edited)

    def _add_script(self, study: Submitted) -> None:
        script = study.provenance.script
        if script is None:
            return
        self.is_on_disk = False
        if script.path and script.on_disk() is None:
            _note_edits(study, [script])
        name = re.sub(r"\W|^(?=\d)", "_", Path(script.path).stem, flags=re.ASCII) or _UNNAMED_SCRIPT
        taken = {path.partition("/")[0].removesuffix(".py") for path in self._files}
        taken |= {*sys.stdlib_module_names, *study.versions, "__main__"}
        while name in taken:
            name += "_code"
        self.scripts[study.name] = name
        self._add(f"{name}.py", _encoded(script.text or ""), script.path)

    def _add_depends(self, study: Submitted) -> None:
        program = study.program
        self.depends[study.name] = []
        if program is None or not program.terms.depends:
            return
        queued = program.source.parcel(0).files if program.source else {}
        folders = [study.provenance.directory, *study.provenance.folders]
        for original, expected in program.terms.depends.items():
            text = queued.get(original)
            with suppress(OSError):
                text = Path(original).read_bytes() if text is None else text
            if text is None or checksum(text) != expected:
                raise InputError(
                    f"depends: {original} has been changed or removed since study {study.name} ran. Restore it, or "
                    "run the study again."
                )
            for path in _relative_paths(original, folders):
                self._add(path, text, original)
                self.depends[study.name].append(path)

    def _choose_directory(self) -> str:
        """Go as deep as `..` needs, and at least one folder deep if a name is that of one of the bundle's own files."""
        depth = max((path.split("/").count("..") for path in self._files), default=0)
        own = {name.casefold() for name in OWN_FILES}
        if any(path.rpartition("../")[2].casefold() in own for path in self._files):
            depth += 1
        return "/".join(["code"] * depth) or "."

    def _placed(self, path: str) -> str:
        return os.path.normpath(f"{self.directory}/{path}")

    def _note_absolute_paths(self) -> None:
        for path, text in self._files.items():
            if path.endswith(".py") and (named := _ABSOLUTE.findall(text.decode(errors="replace"))):
                note(
                    f"{path} has the absolute path {listed(named, 3)}, which a reader will not have. Make it relative "
                    "to the working directory or to `__file__`, and name the file in the study's `depends`."
                )


def _encoded(text: str) -> bytes:
    """Give a module's text as UTF-8, whatever encoding its file declared."""
    return re.sub(r"\A((?:.*\n)?[ \t]*#.*?coding[:=][ \t]*)[-\w.]+", r"\1utf-8", text).encode()


def _note_edits(study: Submitted, edited: list[Source]) -> None:
    if edited:
        names = listed([os.path.basename(source.path) for source in edited], 5)
        note(f"edited or removed since study {study.name} ran: {names}. The bundle has the code that ran.")


def _relative_paths(file: str, folders: list[str]) -> Iterator[str]:
    """Give each path by which code may open a file: from the folders that hold it, or else from the nearest."""
    paths = [os.path.relpath(file, folder) for folder in folders if folder != os.sep]
    inside = [path for path in dict.fromkeys(paths) if not path.startswith("../")]
    near = [os.path.relpath(file, folder) for folder in folders if os.path.commonpath([file, folder]) != os.sep]
    # A path through the root would tell the whole of the original one.
    yield from inside or [min(near, key=lambda path: path.count("../"), default=os.path.basename(file))]
