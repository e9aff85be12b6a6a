"""Runs the examples of a page of the manual, and checks or rewrites the output that the page shows.

The blocks of a page run in order, in one empty folder:

- A block whose first line is `# file: NAME` is saved under that name.
- In a `console` block, each `$ coverlab ...` line is run. The lines after it are what it shows on a terminal: standard
  output and standard error together, without the progress bar and the notes on compiling. It must succeed, unless the
  line ends with a comment such as `# exits with 2`. A block that shows no output at all is only run.
- A `python` block is run. A `text` block directly after it is what it prints to standard output.

In the output, a line `...` stands for any lines, and `...` inside a line for any text, such as a measured time. The
width of spaces does not count, nor do hexadecimal ids and durations (`0:00:07`). The working folder reads `/home/ana`,
the owner is `ana`, and the present moment reads `2026-01-15T12:00:00`. A decimal number may be off by 0.05%, or by one
in its last place if it has three decimals or more, as on another CPU. All other text, and whole numbers, must be the
same.

    COVERLAB_UPDATE_DOCS=1 python -m pytest tests/test_docs.py -k "test_examples and backtests"

rewrites the outputs that do not match, and fills in those that are empty. A line with `...` inside is kept if it
still matches. A `...` line is kept with as many lines around it as before: to show the first five lines, write any five
and then `...`. If the page shows the image `figures/NAME` and an example saved `NAME`, the file is copied to
`docs/figures/`. Read the diff afterwards, since the prose may quote the old numbers.
"""

import difflib
import io
import linecache
import logging
import os
import re
import shlex
import shutil
import sys
from contextlib import redirect_stderr, redirect_stdout
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

from coverlab.cli.main import main
from tests.helpers import ROOT, write

EXAMPLE = re.compile(
    r"^```(?P<language>python|toml|console)\n(?P<code>(?:.*\n)*?)```\n(?:\n*```text\n(?P<printed>(?:.*\n)*?)```\n)?",
    re.MULTILINE,
)
COMMAND = re.compile(r"^\$ (?P<line>.*)\n(?P<shown>(?:(?!\$ ).*\n)*)", re.MULTILINE)
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")
GAP = "..."


def run_page(page, *, update):
    text = page.read_text()
    namespace = {"__name__": "__main__"}
    outputs = []  # where the page shows each, and what the example gave
    beside = mock.patch("sys.path", [os.getcwd(), *sys.path])  # as for a script in that folder
    with mock.patch.dict(os.environ, COVERLAB_OWNER="ana"), beside:
        for block in EXAMPLE.finditer(text):
            code = block["code"]
            if code.startswith("# file: "):
                write(code.split()[2], code)
            elif block["language"] == "python":
                cell = f"<{page.name}, at {block.start()}>"  # as a notebook keeps the text of its cells
                linecache.cache[cell] = (len(code), None, code.splitlines(keepends=True), cell)
                printed = run_python(compile(code, cell, "exec"), namespace)
                if block["printed"] is not None:
                    outputs.append((block.span("printed"), printed))
            elif block["language"] == "console":
                commands = list(COMMAND.finditer(text, *block.span("code")))
                assert code.startswith("$ "), code
                for command in commands:
                    shown = run_command(command["line"])
                    if update or any(each["shown"] for each in commands):
                        outputs.append((command.span("shown"), shown))
                    assert update or "failed" in command["shown"] or not re.search(r"\bfailed\b", shown), shown

    revised = text
    for (start, stop), output in reversed(outputs):
        expected, actual = text[start:stop].splitlines(), screen_lines(output)
        if not matches(expected, actual):
            revised = revised[:start] + "".join(f"{line}\n" for line in rewritten(expected, actual)) + revised[stop:]
    if update:
        # The page may have been edited while its examples ran.
        assert page.read_text() == text
        page.write_text(revised)
        for name in re.findall(r"[(/]figures/([\w.-]+)\)", text):
            if Path(name).exists():
                (ROOT / "docs/figures").mkdir(exist_ok=True)
                shutil.copy(name, ROOT / "docs/figures")
    elif revised != text:
        changes = difflib.unified_diff(text.splitlines(), revised.splitlines(), page.name, "actual", lineterm="")
        pytest.fail("\n".join(["The output differs. COVERLAB_UPDATE_DOCS=1 rewrites it.", *changes]), pytrace=False)


def run_python(code, namespace):
    wide = pd.option_context("display.width", 120, "display.max_columns", 50)
    with wide, redirect_stdout(io.StringIO()) as printed:
        exec(code, namespace)
    return printed.getvalue()


class Terminal(io.StringIO):
    def isatty(self):
        return True


def is_repeatable(record):
    """Whether a kernel is compiled, or a cluster started, depends on what ran before."""
    return record.levelno > logging.INFO and "kernels" not in Path(record.pathname).parts


def run_command(line):
    line, _, status = line.partition("# exits with ")
    arguments = shlex.split(line)
    assert arguments[0] == "coverlab", line
    with (
        mock.patch("sys.argv", arguments),
        mock.patch("signal.signal"),
        mock.patch.object(logging.getLogger("coverlab"), "filters", [is_repeatable]),
        redirect_stdout(Terminal()) as terminal,
        redirect_stderr(terminal),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    assert (ended.value.code or 0) == int(status or 0), f"{line}\n{terminal.getvalue()}"
    return terminal.getvalue()


def screen_lines(output):
    """What stays on the screen. A progress bar ends by returning to the start of its line."""
    output = re.sub(r"\x1b\[[\d;]*[A-Za-z]", "", output).replace(str(Path.cwd()), "/home/ana")
    days = "|".join(f"{datetime.now(UTC) + timedelta(days=shift):%Y-%m-%d}" for shift in (-1, 0, 1))
    output = re.sub(rf"(?:{days})([T ])\d\d:\d\d:\d\d(?:\.\d+)?", r"2026-01-15\g<1>12:00:00", output)
    return "\n".join(line.rpartition("\r")[2].rstrip() for line in output.split("\n")).rstrip().splitlines()


def matches(expected, actual):
    """Whether the page's lines describe the actual ones."""
    reached = {0}  # how many actual lines the page's lines so far can account for
    for line in expected:
        if line.strip() == GAP:
            reached = set(range(min(reached), len(actual) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(actual) and same_line(line, actual[at])}
        if not reached:
            return False
    return len(actual) in reached


def same_line(expected, actual):
    expected, actual = steady(expected), steady(actual)
    parts = DECIMAL.split(expected)
    pattern = DECIMAL.pattern.join(".*?".join(map(re.escape, words.split(GAP))) for words in parts[::2])
    found = re.fullmatch(pattern, actual)
    return bool(found) and all(map(same_number, parts[1::2], found.groups()))


def steady(line):
    """The line without what differs from run to run."""
    line = re.sub(r"\b(?=\d*[a-f])[\da-f]{12,}\b", "<id>", " ".join(line.split()))
    return re.sub(r"(?<![\d:T])\d:\d\d:\d\d\b", "<duration>", line)


def same_number(expected, actual):
    digits, _, exponent = expected.partition("e")
    decimals = len(digits.partition(".")[2])
    last_place = 1.01 * 10.0 ** (int(exponent or 0) - decimals) if decimals >= 3 else 0
    return abs(float(expected) - float(actual)) <= max(last_place, 5e-4 * abs(float(expected)))


def rewritten(expected, actual):
    """The actual lines, with gaps where the page has them."""
    pieces = [[]]
    for line in expected:
        if line.strip() == GAP:
            pieces.append([])
        else:
            pieces[-1].append(line)
    if len(pieces) > 1 and sum(map(len, pieces)) < len(actual):
        first, *middle, last = pieces
        lines, at = actual[: len(first)], len(first)
        for index, piece in enumerate(middle):
            starts = range(at, len(actual) - sum(map(len, [*middle[index:], last])) + 1)
            at = max(starts, key=lambda start: likeness(piece, actual[start : start + len(piece)])) + len(piece)
            lines += [GAP, *actual[at - len(piece) : at]]
        actual = [*lines, GAP, *actual[len(actual) - len(last) :]]
    shortened = [line for line in expected if GAP in line and line.strip() != GAP]
    return [next((each for each in shortened if same_line(each, line)), line) for line in actual]


def likeness(some, others):
    return difflib.SequenceMatcher(None, " ".join(some).split(), " ".join(others).split()).ratio()
