"""What an experiment with a search seals beside its generators and methods."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from coverlab.studies.search import SearchableStudy
from coverlab_workers.usercode.function import Function
from coverlab_workers.usercode.loading import locations

# The keys whose values score the outputs, and may be functions of the factors.
SCORING_KEYS = ("truth", "null")


class SearchableExperiment(SearchableStudy):
    def _later_code(self) -> dict[str, Function]:
        """Give the functions among those keys, if they may have to be called at each point that is visited."""
        keys = dict(self)
        first = keys["generate"][0]
        is_named = isinstance(first.function, str) or first.type == "r"
        directory = first.directory if is_named else locations(first._target())[1]
        given = {key: keys.get(key) for key in SCORING_KEYS} if self.search else {}
        # Its code is no part of any key, so it needs no fingerprint that can be trusted. The version says so.
        return {
            key: Function(function=code, directory=directory, version="1")
            for key, code in given.items()
            if isinstance(code, str) or (callable(code) and takes_any(code, self._searched_names()))
        }


def takes_any(function: Callable[..., Any], names: Collection[str]) -> bool:
    """Tell whether a function would be passed any of those factors."""
    parameters = inspect.signature(function).parameters
    takes_all = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
    return any(takes_all or name in parameters for name in names)
