"""What conditions that run side by side have in common."""

import uuid
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from coverlab_workers.usercode.state import StateWalk


@dataclass
class Shared:
    """Where the first condition leaves the `data` of a `replicate`, if they are wanted by others.

    Attributes
    ----------
    caught : list
        The warnings of the step that is running.
    constants : dict
        The objects of the user's state, by id.
    digests : set of str
        Of the data that the user's generator has given, until two differ.
    """

    constants: Mapping[int, Any] = field(default_factory=dict)
    is_wanted: bool = False
    replicate: int | None = None
    data: Any = None
    caught: list[warnings.WarningMessage] = field(default_factory=list)
    digests: set[str] = field(default_factory=set)

    def notice(self, data: Any) -> None:
        """Take note of data that the user's generator has just given."""
        if len(self.digests) < 2:
            walk = StateWalk(data)
            # Data that cannot be read whole are taken to differ.
            self.digests.add(uuid.uuid4().hex if walk.doubts else walk.digest)
