"""What the queue asks of a study's code: a worker must get the very same by importing it."""

from dataclasses import replace
from pathlib import Path

from coverlab_workers.engine.conditions import Condition
from coverlab_workers.errors import InputError, RunError, listed
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.modules import Module
from coverlab_workers.usercode.opening import opened_here
from coverlab_workers.usercode.program import Parcel, Program
from coverlab_workers.usercode.r.component import R

_CURE = (
    "a queued study's code must be importable on the workers. Give it a name at the top of a module, and pass that as "
    'function = "module:name". Or run it directly.'
)


def parcel_to_store(program: Program, conditions: list[Condition]) -> Parcel:
    """Give the modules and files to put in the store. Refuses code that a worker could not get by its name."""
    assert program.origin is not None
    pieces = {(role, code.name): code for condition in conditions for role, code in condition.user_code().items()}
    # R code is found by its name wherever its files are, so it is not tried here.
    for role, name in [key for key, code in pieces.items() if isinstance(code, R)]:
        if pieces.pop((role, name))._target().objects:
            _require_name(f"{role} {name}", "functools:partial")
    for (role, name), code in pieces.items():
        _require_name(f"{role} {name}", code.function.reference)
    if changed := program.origin.changed:
        raise InputError(
            f"importing your code does not give {listed([f'`{name}`' for name in changed], 5)} as this process has it, "
            "and a queued study's code is imported anew on the workers. Set the value in the module's own file, with a "
            "seed if it is random, or make it a factor. Or run the study directly."
        )
    texts = program.origin.parcel.texts
    files = program.origin.parcel.files
    with opened_here(program, Parcel(texts, files)) as opened:
        for (role, name), code in pieces.items():
            try:
                opened.function(replace(code.function, position=None), code.directory, code._passed())
            except RunError:
                raise InputError(
                    f"{role} {name} is not what importing {code.function.reference} gives, and {_CURE}"
                ) from None
    # Any other module of hers stays out of a store that others may read.
    folders = [Path(entry.directory or "").resolve() for entry in program.imports]
    beside = tuple({name: text for name, text in some.items() if _lies_in(text, folders)} for some in texts)
    return Parcel(beside, files)


def references(conditions: list[Condition]) -> dict[str, Condition]:
    """Give a condition for each of the user's functions, by its name and folder as a message would put them."""
    return {_place(code): condition for condition in conditions for code in condition.user_code().values()}


def _require_name(place: str, reference: str) -> None:
    if reference == "functools:partial":
        raise InputError(
            f"{place} has arguments bound to it, such as factors that are arrays or functions, and a queue holds only "
            "numbers, text, and lists of those. Pass a name and look it up, or do not detach the study."
        )
    if reference.startswith("__main__:") or "<" in reference:
        raise InputError(f"{place} is defined in a script, in a notebook or inside a function, and {_CURE}")


def _lies_in(module: Module, folders: list[Path]) -> bool:
    path = Path(module.path or module.folder or "").resolve()
    return any(map(path.is_relative_to, folders))


def _place(code: UserCode) -> str:
    return code.function.reference + (f" (from {code.directory})" if code.directory else "")
