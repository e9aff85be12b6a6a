"""What the docstrings of the user's own functions say, for a study's report."""

import functools
import inspect
import textwrap
from collections.abc import Iterable

from coverlab.names import stem
from coverlab_workers.spec import Component
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.program import ShippedCode

# Where a stored specification has them. It is no key of a study.
DESCRIPTIONS = "descriptions"
_MAX_CHARACTERS = 600


def descriptions(components: Iterable[Component]) -> dict[str, str]:
    """Give the first paragraph of each sealed function's docstring, by its label without the factors."""
    functions = {stem(part.name, part._varied): part for part in components if isinstance(part, UserCode)}
    paragraphs = {label: _first_paragraph(function) for label, function in functions.items()}
    return {label: paragraph for label, paragraph in paragraphs.items() if paragraph}


def _first_paragraph(component: UserCode) -> str:
    if not isinstance(component.function, ShippedCode) or component.function.program.origin is None:
        return ""
    target = component._target()
    while isinstance(target, functools.partial):
        target = target.func
    text = inspect.cleandoc(target.__doc__) if isinstance(target.__doc__, str) else ""
    printable = "".join(letter if letter.isprintable() else " " for letter in text.partition("\n\n")[0])
    return textwrap.shorten(printable, _MAX_CHARACTERS, placeholder=" …")
