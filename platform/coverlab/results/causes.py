"""A study's failures by their cause, as the command line, the report and the page all show them."""

from dataclasses import dataclass
from typing import Any

from coverlab.results.base import Results
from coverlab.shell import command

_CASE = ("source", "n", "method", "replicate")


@dataclass(frozen=True)
class Cause:
    """The failures that have one type of error and one `cause` in the view `failures`.

    Attributes
    ----------
    line : str
        The line that raised them, or "" if there is none.
    conditions : int
        How many have such failures.
    message, traceback, case
        Those of the first failure in the condition that has most. `case` has its source, n, method and replicate.
    """

    error: str
    cause: str
    line: str
    count: int
    conditions: int
    methods: list[str]
    message: str
    traceback: str
    case: dict[str, Any]


def causes(results: Results, room: int = 0) -> list[Cause]:
    """List the causes, with the commonest first. Conditions are listed apart if there is `room` for them all."""
    frame = results.failure_causes()
    keys = ["error", "cause", "source", "n", "method"] if len(frame) <= room else ["error", "cause"]
    frame = frame.astype({"n": "Int64"})
    found = []
    for _, rows in frame.astype(object).where(frame.notna(), None).groupby(keys, sort=False, dropna=False):
        first = rows.iloc[0]
        cause = Cause(
            error=first["error"],
            cause=first["cause"],
            line=first["cause"] if first["cause"].rpartition(", line ")[2].isdigit() else "",
            count=int(rows["count"].sum()),
            conditions=len(rows),
            methods=rows["method"].unique().tolist(),
            message=first["message"],
            traceback=first["traceback"],
            case=first[list(_CASE)].to_dict(),
        )
        found.append(cause)
    return sorted(found, key=lambda cause: -cause.count)


def replay_command(results: Results, case: dict[str, Any]) -> str:
    """Give the command that runs one replicate again, from any folder."""
    return command("replay", results.name, **case, **results.backend.settings.flags())
