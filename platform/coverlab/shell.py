"""Command lines for users to paste."""

import re
import shlex

from coverlab_workers.errors import redact


def command(*words: str, **options: object) -> str:
    """A command line that can be pasted into a shell, once any password is put back."""

    def shown(text: str) -> str:
        return redact(text) if re.search(r"://.*(:.*@|password=)", text, re.DOTALL) else text

    flags = [word for key, value in options.items() if value is not None for word in (f"--{key}", shown(str(value)))]
    return shlex.join(["coverlab", *words, *flags])
