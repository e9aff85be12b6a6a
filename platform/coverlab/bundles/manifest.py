"""A bundle's list of its contents, and the names of its files."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from coverlab.names import scenario_name, tidy

MANIFEST = "bundle.json"
STUDY = "study.toml"
RESULTS = "results.csv"
REPLICATES = "replicates.parquet"
FAILURES = "failures.csv"
REPORT = "report.html"
REQUIREMENTS = "requirements.txt"
README = "README.md"
OWN_FILES = (MANIFEST, STUDY, RESULTS, REPLICATES, FAILURES, REPORT, REQUIREMENTS, README)
CODE_ENDINGS = (".py", ".R", ".r")

Labels = tuple[str, int | None, str]
"""The source, n and method of a condition."""


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Listed(_Record):
    """A file, by its size and its SHA-256."""

    size: int
    sha256: str


class Visited(_Record):
    """The `point` at which the search of that `number` made a condition."""

    number: int
    point: tuple[int | float, ...]
    is_fresh: bool


class BundledCondition(_Record):
    """A condition, whose first `replicates` the bundle has. `shapes` has that of each output in one replicate."""

    source: str
    n: int | None
    method: str
    replicates: int
    shapes: dict[str, tuple[int, ...]]
    visited: Visited | None = None

    @property
    def name(self) -> str:
        return scenario_name(self.method, self.source, self.n)


class Manifest(_Record):
    """The file bundle.json. Its paths are relative to the bundle's top.

    Attributes
    ----------
    directory : str
        The working directory of the code.
    inputs : list of str
        The files of the studies that make its data, in the order in which they run.
    fingerprints : dict
        For each study file with streams = 1, those of its components. Its random numbers follow from them, and they
        would change with the version of any library that the code names.
    cube : dict
        Of an ingestion: a checksum of each variable's values.
    files, absent : dict
        The files that it has, and those that were too large.
    """

    format: Literal[1]
    name: str
    kind: str
    streams: int
    versions: dict[str, str]
    directory: str
    inputs: list[str]
    fingerprints: dict[str, list[str | None]]
    conditions: list[BundledCondition]
    cube: dict[str, str]
    files: dict[str, Listed]
    absent: dict[str, Listed]


def labels_of(scenario: Any) -> Labels:
    """Give what identifies a condition. Earlier releases left errors of rounding in their labels."""
    return tidy(scenario.source), scenario.n, tidy(scenario.method)
