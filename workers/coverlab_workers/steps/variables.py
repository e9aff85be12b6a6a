"""What is known of a variable of an analysis without its values."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError

# The dimension of a variable whose cells each have some named numbers, such as a trend and its limits.
MEASURE = "measure"
_YEARS = range(1000, 3000)


class Seasons(NamedTuple):
    """A division of the times into seasons, as `by` "month", and the positions of the baseline of their means."""

    by: str
    start: int
    stop: int


@dataclass(frozen=True)
class Variable:
    """A variable's names and shape. A cell has one value for each of its `times`, or else for each of its `labels`.

    Stored keys hash these fields. What only describes a result belongs in `Attributes`.

    Attributes
    ----------
    removed : Seasons or None
        The seasonal means that have been taken from it.
    averaged : bool
        Whether its cells are means of others.
    unlabelled_name : str or None
        What `long_name` would be if no step had a label, where that may differ.
    """

    name: str
    units: str | None
    long_name: str
    times: Times | None
    dimension: str = "time"
    labels: tuple[Any, ...] = ()
    removed: Seasons | None = None
    averaged: bool = False
    unlabelled_name: str | None = None

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Variable":
        times = fields["times"] and Times.from_json(fields["times"])
        removed = fields["removed"] and Seasons(*fields["removed"])
        return replace(cls(**fields), times=times, labels=tuple(fields["labels"]), removed=removed)

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"times": self.times and self.times.to_json()}

    def identity(self, *, with_labels: bool) -> dict[str, Any]:
        """Give the fields that a key hashes."""
        fields = self.to_json()
        unlabelled_name = fields.pop("unlabelled_name")
        if unlabelled_name and not with_labels:
            fields["long_name"] = unlabelled_name
        return fields

    @property
    def length(self) -> int:
        return self.times.length if self.times else len(self.labels)

    def called(self, words: str) -> "Variable":
        """Give a copy whose long name begins with those words, as in "anomaly of ..."."""
        unlabelled_name = self.unlabelled_name and f"{words} of {self.unlabelled_name}"
        return replace(self, long_name=f"{words} of {self.long_name}", unlabelled_name=unlabelled_name)

    def without_times(self, dimension: str, labels: tuple[Any, ...]) -> "Variable":
        """Give a copy that has a value for each of those labels."""
        return replace(self, times=None, dimension=dimension, labels=labels, removed=None)

    def as_measures(self, names: tuple[str, ...]) -> "Variable":
        """Give a copy that has those named numbers in each cell."""
        return replace(self.without_times(MEASURE, names), averaged=False)

    def require_times(self) -> Times:
        if self.times is None:
            raise InputError(f"{self.name} no longer has a time axis. Move this step before the one that took it away.")
        return self.times

    def calendar_times(self) -> Times:
        """Give its times as dates, for a step that needs those. Whole numbers are taken as years."""
        times = self.require_times()
        if times.axis.unit != "number":
            return times
        if int(times.label(0)) not in _YEARS or int(times.label(-1)) not in _YEARS:
            raise InputError(f"the times of {self.name} are plain numbers, and this needs dates. Give them units.")
        return replace(times, axis=TimeAxis("month", 12 * (times.axis.first - 1970), 12 * times.axis.step))


@dataclass(frozen=True)
class Attributes:
    """How the values of a variable are described to a reader, by the CF conventions. No key hashes them."""

    units: str | None
    cell_methods: tuple[str, ...] = ()

    def after(self, method: str) -> "Attributes":
        """Give a copy that ends in that method, such as "time: mean"."""
        return replace(self, cell_methods=(*self.cell_methods, method))


@dataclass(frozen=True)
class Effect:
    """Something that a step estimates in each cell, with limits and a p-value. Results and reports go by these.

    Attributes
    ----------
    estimate, lower, upper, p_value : str
        The names of its measures, among the `labels` of the step's variable.
    significant : str
        The name of the measure that is made from the p-values of the whole map.
    noun : str
        What it is called in a sentence.
    level : float
    interval : str
        The name of the method that gives its limits.
    is_slope : bool
        Whether it is a change a decade.
    per_input : int or None
        If it is a change for each unit of another series, the position of that among the inputs of the step's node.
        With neither of these, it has the units of the variable.
    """

    estimate: str
    lower: str
    upper: str
    p_value: str
    significant: str
    noun: str
    level: float
    interval: str
    is_slope: bool = False
    per_input: int | None = None

    @property
    def measures(self) -> tuple[str, ...]:
        return self.estimate, self.lower, self.upper, self.p_value, self.significant
