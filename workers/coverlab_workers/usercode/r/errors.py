"""What goes wrong in R, as Python's exceptions and warnings."""

from collections.abc import Sequence

from coverlab_workers.errors import CoverlabError, RunError


class RError(CoverlabError):
    """An R function has stopped with an error, or was given data that R has no form for."""


class RWarning(UserWarning):
    """An R function has given a warning."""


class NotInstalled(RunError):
    """This machine lacks R, the bridge or a package."""


class SourcingFailed(RunError):
    """The top level of an R file has stopped with an error."""


def lacks_packages(names: Sequence[str]) -> NotInstalled:
    quoted = ", ".join(f'"{name}"' for name in names)
    if len(names) == 1:
        return NotInstalled(f"the R package {names[0]} is not installed. Install it in R: install.packages({quoted}).")
    return NotInstalled(
        f"the R packages {', '.join(names)} are not installed. Install them in R: install.packages(c({quoted}))."
    )
