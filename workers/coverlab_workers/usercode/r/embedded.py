"""The R that runs inside this process, if any does. That is so only in a sandbox, or in the process of `remote.py`."""

import logging
import os
import shutil
import signal
from collections.abc import Sequence
from importlib.util import find_spec

from coverlab_workers.usercode.r.errors import NotInstalled
from coverlab_workers.usercode.r.session import EmbeddedSession

# Among libraries, the name of an R package begins so.
PACKAGE = "R:"
_INSTALL_BRIDGE = 'pip install ".[r]" in the folder of coverlab\'s source'

_session: EmbeddedSession | None = None


def start(scratch: str) -> EmbeddedSession:
    """Start R, with its temporary files in that folder. Raises `NotInstalled` if R or the bridge is not installed."""
    global _session
    require_installed()
    # The package cli would start a thread, and a process that has one cannot be forked.
    os.environ["CLI_NO_THREAD"] = "1"
    temporary = os.environ.get("TMPDIR")
    os.environ["TMPDIR"] = scratch
    on_interrupt = signal.getsignal(signal.SIGINT)
    # The bridge warns if it was installed without a compiler, though it works as well.
    logging.getLogger("rpy2").setLevel(logging.ERROR)
    try:
        _session = EmbeddedSession()
    except Exception as error:
        raise NotInstalled(
            f"R cannot be started: {type(error).__name__}: {error}. It must be R 4.0 or later, built with "
            "--enable-R-shlib, as those of Debian and conda-forge are. If it is from conda, use a Python of the same "
            "environment, so that they share their system libraries."
        ) from None
    finally:
        signal.signal(signal.SIGINT, on_interrupt)
        os.environ.pop("TMPDIR")
        os.environ.update({"TMPDIR": temporary} if temporary else {})
    return _session


def require_installed() -> None:
    """Raise `NotInstalled` unless there are R and the bridge. This loads neither."""
    home = os.environ.get("R_HOME")
    if home and not os.path.exists(os.path.join(home, "bin", "Rscript")):
        raise NotInstalled(
            f"R is not in {home}, which R_HOME names. Correct that, or install R (in Debian, r-base-core)."
        )
    if not (home or shutil.which("R")):
        raise NotInstalled(
            "R is not installed, or is not on the PATH. Install it (r-base-core in Debian, or r-base in conda-forge), "
            f"and then give {_INSTALL_BRIDGE}."
        )
    if find_spec("rpy2") is None:
        raise NotInstalled(f"rpy2, the bridge to R, is not installed. To install coverlab[r], give {_INSTALL_BRIDGE}.")


def versions() -> dict[str, str]:
    """Give the versions of R and of the packages that it has loaded."""
    if _session is None:
        return {}
    packages = dict(_session.ask("loaded_versions"))
    return {"R": _session.ask("r_version"), **{PACKAGE + name: packages[name] for name in sorted(packages)}}


def packages() -> list[str]:
    """Name the packages that it has loaded, as libraries."""
    return [PACKAGE + name for name in _session.ask("loaded_packages")] if _session else []


def load_packages(libraries: Sequence[str]) -> None:
    """Load those of these libraries that are R's packages, without attaching them."""
    names = [library.removeprefix(PACKAGE) for library in libraries if library.startswith(PACKAGE)]
    if _session and names:
        _session.ask("load_packages", names)


def watch() -> None:
    """Take note of R's surroundings as they are now. Its variables are watched from when the scripts were sourced."""
    if _session:
        _session.ask("watch_surroundings")


def changes() -> list[str]:
    """Name what calls have left changed in R, as a message would."""
    return _session.ask("changes") if _session else []
