"""The cause of a failure, by which failures are grouped: the line that raised it.

It is read from the traceback, so the failures that earlier releases stored have one too.
"""

import re
import textwrap

_FRAME = re.compile(r'^[ |]+File "(.+)", line (\d+), in ', re.MULTILINE)
# The notes on a warning that was made an error, and on an error in R.
_NOTED_LINE = re.compile(r"^(?:It was a warning, from|R stopped in) (.+), line (\d+)\.$", re.MULTILINE)
_LIBRARY = re.compile(r"[/\\]((site|dist)-packages|coverlab_workers|lib[/\\]python[\d.]+)[/\\]|^<frozen |\.pyx$")
_NUMBER = re.compile(r"[-+]?(\d+(\.\d+)?(e[-+]?\d+)?|\b(nan|inf)\b)", re.IGNORECASE)


def cause_of(message: str, traceback: str) -> str:
    """Name the line that raised. If that is a library's, the last line of the user's own code comes first.

    A failure that has no such line, such as a crash, goes by its message without the numbers.

    >>> cause_of("division by zero", '  File "/home/ana/mine.py", line 12, in fit')
    'mine.py, line 12'
    >>> cause_of("it has -2.5 at 3 times", "")
    'it has # at # times'
    """
    lines = _NOTED_LINE.findall(traceback) or _FRAME.findall(traceback)
    is_unplaced_in_r = "R's calls" in traceback and not _NOTED_LINE.search(traceback)
    if not lines or is_unplaced_in_r:
        return textwrap.shorten(_NUMBER.sub("#", message), 200, placeholder="…")
    own = [(path, number) for path, number in lines if not _LIBRARY.search(path)]
    places = dict.fromkeys([*own[-1:], lines[-1]])
    return ", through ".join(f"{_file_name(path)}, line {number}" for path, number in places)


def _file_name(path: str) -> str:
    """Leave out the folder, which may differ from worker to worker."""
    return re.split(r"[/\\]", path)[-1]
