"""What Python knows of an R function, and the contract of the two places where one can run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

CONDITION = "condition"
FIXED_OBJECTS = "fixed_objects"
DOTS = "..."
# The state of R's usual generator, in words of 32 bits.
STATE_WORDS = 624

Returns = Literal["data", "outputs", "forecast"]
"""Data stay in R. Outputs are converted, and so are the limits of a forecast."""


@dataclass(frozen=True)
class Script:
    """A file that a study names, and those of its functions that the study uses. `directory` is the study's folder."""

    path: str
    directory: str
    functions: tuple[str, ...]


@dataclass(frozen=True)
class RSources:
    """A program's code in R. `files` has the checksum of each script and of all that they source, by path."""

    scripts: tuple[Script, ...]
    files: Mapping[str, str]
    packages: tuple[str, ...]

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "RSources":
        scripts = (Script(given["path"], given["directory"], tuple(given["functions"])) for given in fields["scripts"])
        return cls(tuple(scripts), fields["files"], tuple(fields["packages"]))


@dataclass(frozen=True)
class RFunction:
    """A function of the script `path`. It has a `session` wherever it can be called.

    Attributes
    ----------
    arguments, required : tuple of str
        The names of its arguments, and of those that it cannot do without.
    defaults : dict
        Those that are constants.
    fingerprint : str
        It follows from the code of the script and of all that this sources, and the versions of R and of the packages
        that they name.
    objects : dict
        The values of arguments that JSON cannot hold, such as arrays.
    """

    path: str
    name: str
    arguments: tuple[str, ...]
    required: tuple[str, ...]
    defaults: Mapping[str, Any]
    fingerprint: str
    objects: Mapping[str, Any] = field(default_factory=dict)
    session: "Session | None" = None

    @property
    def is_for_simdesign(self) -> bool:
        return self.arguments[:1] == (CONDITION,)

    @property
    def takes_any_factor(self) -> bool:
        return self.is_for_simdesign or DOTS in self.arguments

    def factor_names(self, *, is_method: bool) -> list[str]:
        """Name the arguments that can be factors in an experiment."""
        names = [name for name in self.arguments[self.is_for_simdesign :] if name != FIXED_OBJECTS][is_method:]
        return [name for name in names if name != DOTS and not (is_method and name == "levels")]


@dataclass(frozen=True)
class Description:
    """A function, with the contents of its `files` by path, and the `packages` that it cannot run without."""

    function: RFunction
    files: Mapping[str, bytes]
    packages: tuple[str, ...]


@dataclass(frozen=True)
class Row:
    """Values that R is to get as a data frame of one row."""

    values: Mapping[str, Any]


@dataclass(frozen=True)
class TimeSeries:
    """Values that R is to get as a `ts`."""

    values: Any
    period: int


@dataclass(frozen=True)
class Named:
    """A list or a vector among a function's outputs. Its names may be empty, or alike."""

    names: list[str]
    values: list[Any]


class InR:
    """Something that stays in R, such as the data of a generator."""

    def copier(self) -> "Callable[[], InR] | None":
        """Give a function that makes exact copies of the data as they are now, or None if a copy might differ."""
        return None


class Session(Protocol):
    """A running R. Its methods raise `RunError` if the machine or the study is at fault, and otherwise `RError`."""

    def carry(self, files: Sequence[str], depends: Sequence[str], mirror: str) -> None:
        """Source only these files from now on. They have copies under `mirror`, and any script may source `depends`."""

    def describe(self, path: str, directory: str, name: str) -> Description:
        """Source a script, unless that has been done, and describe one of its functions."""

    def bind(self, paths: Sequence[str], name: str, names: Sequence[str], fixed: Mapping[str, Any]) -> InR:
        """Prepare calls that are each given values for `names`. The function sees the scripts in `paths`."""

    def call(self, bound: InR, words: Any, given: Sequence[Any] | InR, returns: Returns) -> Any:
        """Seed R's generator from `words`, and call a function with those values, or with a generator's data."""

    def to_python(self, data: InR) -> Any:
        """Convert a generator's data."""
