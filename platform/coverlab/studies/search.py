"""The specification of a search, and what a study needs in order to have one."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NoReturn, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from coverlab.searches.strategy import LEAST_BUDGET
from coverlab.studies.base import MethodStudy
from coverlab_workers.errors import InputError, choices, note
from coverlab_workers.spec import NUMBERS, TEXT, TEXT_OR_NUMBERS, Horizon, Spec, Text

_MOST_FACTORS = 4
# Past this, not every whole number is a double.
_LARGEST_END = 1e15

Ends = Annotated[tuple[int | float, ...], Field(min_length=2, max_length=2)]


def _ranges(given: Any) -> dict[str, tuple[Any, ...]]:
    if not isinstance(given, Mapping) or not given:
        raise InputError('must give the two ends of each factor, as in {"n": (5, 500)}, or { n = [5, 500] } in a file.')
    if len(given) > _MOST_FACTORS:
        raise InputError(f"a search has up to {_MOST_FACTORS} factors, not {len(given)}. Fix the others, or vary them.")
    return {name: _ends(name, ends) for name, ends in given.items()}


def _ends(name: str, given: Any) -> tuple[Any, ...]:
    listed = list(given) if isinstance(given, list | tuple | np.ndarray) and np.iterable(given) else []
    ends = tuple(end.item() if isinstance(end, np.number) else end for end in listed)
    if len(ends) != 2 or any(type(end) not in (int, float) for end in ends):
        raise InputError(f"{name} needs two numbers, the lower and the upper end of its range, not {given!r:.60}.")
    if not all(abs(end) <= _LARGEST_END and math.isfinite(end) for end in ends):
        raise InputError(f"the ends of {name} must be finite, and at most {_LARGEST_END:g} in size.")
    if ends[0] >= ends[1]:
        raise InputError(
            f"the range of {name}, from {ends[0]} to {ends[1]}, is empty. Put a lower end before a higher."
        )
    return ends


class Search(Spec):
    """Looks for the value of a factor at which a measure reaches a goal, or for the point where it is most extreme.

    Each source and method of the study gets a search of its own, and the study's `replicates` are the budget of each.

    Parameters
    ----------
    over : dict
        The lower and the upper end of each factor. A factor takes whole numbers if both its ends are of type `int`.
    measure : str
        Any measure of the study that has a standard error, such as "coverage", "length" or "rejection_rate".
    find : float, "lowest" or "highest"
        A number needs one factor, and the other two take up to four.
    target : str, optional
        Which output of an experiment's method, if it has several with that measure.
    horizon : int, optional
        Which horizon of a coverage study, if it has several.
    level : float, optional
        Which level, if the study has several.

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.Search(over={"n": (5, 2000)}, measure="rejection_rate", find=0.8).over
    {'n': (5, 2000)}
    """

    over: Annotated[dict[str, Ends], BeforeValidator(_ranges)]
    measure: Text
    find: Annotated[Annotated[Literal["lowest", "highest"], TEXT] | Annotated[float, NUMBERS], TEXT_OR_NUMBERS]
    target: str | None = None
    horizon: Horizon | None = None
    level: float | None = None

    @model_validator(mode="after")
    def _has_one_answer(self) -> Self:
        if not isinstance(self.find, str) and len(self.over) > 1:
            raise InputError(
                f"a search for the value {self.find:g} takes one factor, since with more it has many answers. Search "
                "over one, and vary the others."
            )
        return self

    def chosen(self, key: str, options: tuple[Any, ...]) -> Any:
        """Give its `horizon` or its `level`, which it need not name if the study has only one."""
        given = getattr(self, key)
        if given is None and len(options) > 1:
            raise InputError(f"search: say which {key} it is for. {choices('', options)}")
        if given is not None and given not in options:
            raise InputError(f"search: the study has no {key} {given}. {choices('', options)}")
        return options[0] if given is None else given


def refuse_listed(factor: str, owner: str) -> NoReturn:
    raise InputError(
        f"search: {owner} lists values of {factor}, and the search is to choose them. Remove one of the two."
    )


def note_replaced(factor: str, value: Any) -> None:
    note(f"the search chooses {factor}, so the value {value!r:.60} that the study gives it is not used.")


def _as_search(given: Any) -> Any:
    if isinstance(given, dict) and all(isinstance(key, str) for key in given):
        return Search(**given)
    if given is None or isinstance(given, Search):
        return given
    raise InputError(f"must be one cl.Search, or in a file one table headed [search]; not {given!r:.60}.")


class SearchableStudy(MethodStudy):
    """A study that may look for the values of factors, in place of listing them. It has `replicates`."""

    search: Annotated[Search | None, BeforeValidator(_as_search)] = None

    @model_validator(mode="after")
    def _has_a_budget(self) -> Self:
        if not self.search:
            return self
        if getattr(self, "target_mcse", None):
            raise InputError(
                "a search divides its `replicates` by itself, and takes no `target_mcse`. Remove that key."
            )
        if (budget := dict(self)["replicates"]) < LEAST_BUDGET:
            raise InputError(
                f"`replicates` is the budget of each search, for all its points together, and {budget} is too few. "
                f"Give it at least {LEAST_BUDGET}, and better some thousands."
            )
        return self

    def _searched_names(self) -> tuple[str, ...]:
        return tuple(self.search.over) if self.search else ()
