"""What the queue asks of a study's code: a worker must get the very same by importing it.

The functions of a script or a notebook cannot be imported, so the store gets their transcript.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from coverlab_workers.engine.conditions import Condition
from coverlab_workers.errors import InputError, RunError, listed
from coverlab_workers.usercode import queued_script
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.excerpts import NoText
from coverlab_workers.usercode.modules import Module
from coverlab_workers.usercode.opening import opened_here
from coverlab_workers.usercode.program import Parcel, Program
from coverlab_workers.usercode.r.component import R
from coverlab_workers.usercode.reach import texts_in

_CURE = (
    "a queued study's code must be importable on the workers. Give it a name at the top of a module, and pass that as "
    'function = "module:name". Or run it directly.'
)
_BOUND = (
    "has arguments bound to it, such as factors that are arrays or functions, and a queue holds only numbers, text, "
    "and lists of those. Pass a name and look it up, or do not detach the study."
)
_SCRIPT_CURE = (
    "Make that value at the top of a script, with a seed if it is random, and submit the study under "
    '`if __name__ == "__main__":`. Or move the code to a module of its own, or run the study directly.'
)


def parcel_to_store(program: Program, conditions: list[Condition]) -> Parcel:
    """Give the modules, files and transcript to store. Refuses code that a worker could not get from them."""
    assert program.origin is not None
    if changed := program.origin.changed:
        raise InputError(
            f"importing your code does not give {listed([f'`{name}`' for name in changed], 5)} as this process has it, "
            "and a queued study's code is imported anew on the workers. Set the value in the module's own file, with a "
            "seed if it is random, or make it a factor. Or run the study directly."
        )
    pieces = {f"{role} {code.name}": code for condition in conditions for role, code in condition.user_code().items()}
    pieces = _without_r(pieces)
    parcel = Parcel(program.origin.parcel.texts, program.origin.parcel.files)
    faults = {place: fault for place, code in pieces.items() if (fault := _fault_of_name(code.function.reference))}
    named = {place: code for place, code in pieces.items() if place not in faults}
    for place in _unlike_here(program, parcel, named):
        faults[place] = f"is not what importing {named[place].function.reference} gives, and {_CURE}"
    if faults and not program.origin.parcel.scripts:
        raise InputError(" ".join(next(iter(faults.items()))))
    if faults:
        parcel = _with_script(program, parcel, {place: pieces[place] for place in faults})
    # Any other module of hers stays out of a store that others may read.
    folders = [Path(entry.directory or "").resolve() for entry in program.imports]
    beside = tuple({name: text for name, text in some.items() if _lies_in(text, folders)} for some in parcel.texts)
    return replace(parcel, texts=beside)


def references(conditions: list[Condition]) -> dict[str, Condition]:
    """Give a condition for each of the user's functions, by its name and folder as a message would put them."""
    return {_place(code): condition for condition in conditions for code in condition.user_code().values()}


def _without_r(pieces: Mapping[str, UserCode]) -> dict[str, UserCode]:
    """Leave out R functions, which are found by name wherever their files are. Refuses one with bound objects."""
    for place, code in pieces.items():
        if isinstance(code, R) and code._target().objects:
            raise InputError(f"{place} {_BOUND}")
    return {place: code for place, code in pieces.items() if not isinstance(code, R)}


def _fault_of_name(reference: str) -> str | None:
    """Say why nothing can be imported by that name, if that is so."""
    if reference == "functools:partial":
        return _BOUND
    if reference.startswith("__main__:") or "<" in reference:
        return f"is a lambda, or is defined inside a function, and {_CURE}"
    return None


def _unlike_here(program: Program, parcel: Parcel, pieces: Mapping[str, UserCode]) -> list[str]:
    """Name the pieces for which a worker would get other code from the parcel than this process has."""
    unlike: list[str] = []
    if not pieces:
        return unlike
    with opened_here(program, parcel) as opened:
        for place, code in pieces.items():
            try:
                opened.function(replace(code.function, position=None), code.directory, code._passed())
            except RunError:
                unlike.append(place)
    return unlike


def _with_script(program: Program, parcel: Parcel, pieces: Mapping[str, UserCode]) -> Parcel:
    """Add those pieces of a script or a notebook: by themselves if that can be done, or else with the whole script."""
    try:
        return _with_transcript(program, parcel, pieces, None)
    except NoText as error:
        refusal = f"the queue keeps a script's code as text, which cannot be done here: {error}."
    if not (script := queued_script.guarded_script()):
        raise InputError(f"{refusal} {_SCRIPT_CURE}")
    try:
        return _with_transcript(program, parcel, pieces, script)
    except NoText as error:
        raise InputError(f"{refusal} Nor does importing the script give it: {error}. {_SCRIPT_CURE}") from None


def _with_transcript(
    program: Program, parcel: Parcel, pieces: Mapping[str, UserCode], script: queued_script.GuardedScript | None
) -> Parcel:
    """Add the text of those pieces. Raises `NoText` unless it gives the very same code."""
    codes = [code.function for code in pieces.values()]
    texts = texts_in([code._passed() for code in pieces.values()])
    parcel = replace(parcel, transcript=queued_script.transcribe(program, codes, texts, script))
    try:
        unlike = _unlike_here(program, parcel, pieces)
    except RunError as error:
        raise NoText(str(error).partition(". ")[0]) from None
    if unlike:
        raise NoText(f"{unlike[0]} would read another value there")
    return parcel


def _lies_in(module: Module, folders: list[Path]) -> bool:
    path = Path(module.path or module.folder or "").resolve()
    return any(map(path.is_relative_to, folders))


def _place(code: UserCode) -> str:
    return code.function.reference + (f" (from {code.directory})" if code.directory else "")
