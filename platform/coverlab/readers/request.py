"""What to take from a file."""

import shlex
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import pydantic

from coverlab.shell import toml_pairs
from coverlab_workers.errors import InputError
from coverlab_workers.spec import Spec, as_tuple


def _text_or_number(value: Any) -> Any:
    if type(value) not in (str, int, float):
        raise InputError(f"must be text or a number, not {value!r:.60}.")
    return value


Cell = Annotated[Any, pydantic.PlainValidator(_text_or_number)]
Codes = Annotated[tuple[Cell, ...], pydantic.BeforeValidator(as_tuple)]
DateForm = Literal[
    "dmy", "mdy", "ymd", "years", "fiscal-years", "halves", "quarters", "months", "weeks", "year-days", "decimal-years",
    "spreadsheet", "unix", "numbers",
]  # fmt: skip


class TableOptions(Spec):
    """How to read a table, where it does not show that itself. `Data` describes them."""

    where: dict[str, Cell] | None = None
    sheet: Cell | None = None
    header: Annotated[int, pydantic.Field(ge=0)] | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: DateForm | None = None
    encoding: str | None = None
    missing: Codes | None = None
    censored: Literal["half", "zero", "limit"] | None = None
    repeats: Literal["first", "last", "mean", "sum"] | None = None
    every: Literal["hour", "day", "week", "month", "quarter", "year"] | None = None
    aggregate: Literal["mean", "sum", "min", "max", "median", "last"] | None = None
    complete: Annotated[float, pydantic.Field(ge=0, le=1)] | None = None


@dataclass(frozen=True)
class Request:
    """`beside` asks for regressors, which may be plain series though the others are cells in a box.

    `single` asks for the one series that the data hold, if no variable is named. A `series` of "" asks a table for
    all its series, whichever column tells them apart. `bounded` says that the user has chosen a span, so that a time
    far from the others is no sign of a mistake. `for_cube` asks a grid for its layout and its best areas too.
    """

    variables: tuple[str, ...] | None = None
    time: str | None = None
    series: str | None = None
    box: tuple[float, ...] | None = None
    mean: bool = False
    hours: tuple[int, ...] | None = None
    fill: bool = False
    beside: bool = False
    single: bool = False
    bounded: bool = False
    table: TableOptions = field(default_factory=TableOptions)
    select: dict[str, Any] | None = None
    since: str | None = None
    until: str | None = None
    mask: str | None = None
    for_cube: bool = False

    def require_no_table(self, *, but: str | None = None) -> None:
        for key in TableOptions.model_fields:
            if key != but and getattr(self.table, key) is not None:
                raise InputError(f"`{key}` is for tables, and this is a grid. Remove it.")

    def require_no_mask(self) -> None:
        if self.mask:
            raise InputError("`mask` is for the cells of a grid, and these data have none. Remove it.")

    def require_no_select(self, instead: str) -> None:
        if self.select:
            raise InputError(f"`select` is for the further dimensions of a grid, and this is {instead}.")


def option(*, variable: str = "", time: str = "", select: dict[str, Any] | None = None) -> str:
    """For a message: how to give these options to a command, and how to give them in a study."""
    given = [("--column", variable), ("--time", time)]
    given += [("--select", f"{key}={value}") for key, value in (select or {}).items()]
    flags = [word for flag, value in given if value for word in (flag, value)]
    table = {"variables": variable and [variable], "time": time, "select": select}
    keys = toml_pairs({key: value for key, value in table.items() if value})
    return f"{shlex.join(flags)} (in a study: {' and '.join(keys)})"
