"""Command lines and lines of study files, for users to paste."""

import json
import re
import shlex
from typing import Any

from coverlab_workers.errors import redact


def command(*words: str, **options: object) -> str:
    """A command line that can be pasted into a shell, once any password is put back."""

    def shown(text: str) -> str:
        return redact(text) if re.search(r"://.*(:.*@|password=)", text, re.DOTALL) else text

    flags = [word for key, value in options.items() if value is not None for word in (f"--{key}", shown(str(value)))]
    return shlex.join(["coverlab", *words, *flags])


def toml_pairs(table: dict[str, Any]) -> list[str]:
    """A `key = value` for each value that is not None."""
    names = {key: key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml(key) for key in table}
    return [f"{names[key]} = {_toml(value)}" for key, value in table.items() if value is not None]


def _toml(value: Any) -> str:
    """JSON's text, numbers and truth values are TOML's too."""
    if isinstance(value, dict):
        return f"{{ {', '.join(toml_pairs(value))} }}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value, ensure_ascii=False)
