"""The parts of a bundle that need no run: its study file, its paths, and what counts as agreeing."""

import os
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coverlab as cl
from coverlab.bundles.contents import Contents
from coverlab.bundles.study_file import StudyFile
from coverlab.bundles.submitted import Submitted
from coverlab.reproduction.comparison import are_close
from coverlab.studies import named_files
from coverlab.studies.provenance import Part, Provenance
from tests.helpers import write

DRAW = {"type": "python", "function": "numpy.random:normal"}
MEAN = {"type": "python", "function": "numpy:mean"}


def study_file(study, scenarios=(), **keys):
    parts = {
        key: [Part(part._varied, getattr(part, "function", None)) for part in getattr(study, key)]
        for key in ("generate", "processes", "methods")
        if hasattr(study, key)
    }
    specification = study.sealed().specification() | keys
    submitted = Submitted(None, specification, scenarios, {}, "", Provenance("/", parts=parts), True)
    return StudyFile(submitted, "", ".", lambda table: table)


def written(study):
    file = study_file(study)
    return write("written.toml", file.text(file.entries(), {}))


LEVELS = st.sampled_from([1, 0.12000000000000001, 'a "b"', None, (1, 2), [3], False])


@given(st.lists(st.tuples(LEVELS, LEVELS), min_size=1, max_size=6, unique_by=repr), st.booleans())
def test_any_rows_of_factors_are_read_as_they_were_written(rows, is_design):
    rows = [{"loc": loc, "scale": scale} for loc, scale in rows]
    varied = [DRAW | {"vary": {name: [level] for name, level in row.items()}} for row in rows]
    study = cl.Experiment(
        name="e", methods=MEAN, **{"generate": DRAW, "design": rows} if is_design else {"generate": varied}
    )
    again = cl.load_study(written(study))
    assert [(x.name, x.arguments, x.literals) for x in again.generate] == [
        (x.name, x.arguments, x.literals) for x in study.generate
    ]


def test_a_whole_grid_becomes_lists_and_any_other_rows_a_design():
    grid = pd.DataFrame({"loc": [1, 1, 2, 2], "scale": [3, 4, 3, 4]})
    whole, part = (
        tomllib.loads(Path(written(cl.Experiment(name="e", generate=DRAW, methods=MEAN, design=rows))).read_text())
        for rows in (grid, grid[:3])
    )
    assert whole["process"] == [DRAW | {"vary": {"loc": [1, 2], "scale": [3, 4]}}]
    assert (part["process"], part["design"]) == ([DRAW], grid[:3].to_dict("records"))


def test_a_value_that_python_cannot_read_is_refused():
    text = Path(written(cl.Experiment(name="e", generate=DRAW, methods=MEAN))).read_text()
    with pytest.raises(cl.InputError, match="must be a value such as"):
        cl.load_study(write("bad.toml", text + 'vary.axis = [{ python = "print(1)" }]'))


def test_files_are_found_under_any_key():
    for name in ("x.csv", "ocean", "cmip/a.nc", "cmip/notes.txt", "basins.shp", "basins.dbf", "nino.data"):
        write(name, "")
    specification = {
        "name": "x.csv",
        "data": {"path": "x.csv", "mask": "ocean", "beside": {"name": {"path": "cmip"}}, "variables": ["total.amount"]},
        "steps": [{"regions": "basins.shp", "on": ["sst", {"index": "nino.data"}]}],
        "methods": [
            {"type": "python", "function": "a:b", "arguments": {"path": "x.csv"}},
            {"model": "amazon/chronos-2"},
        ],
    }
    locations = []
    named_files.with_data_files(specification, os.getcwd(), locations.append)
    files = [os.path.relpath(file) for location in locations for file in named_files.files_at(location)]
    assert files == ["x.csv", "cmip/a.nc", "basins.dbf", "basins.shp", "nino.data"]


def test_paths_in_prose_become_relative_and_nothing_else_changes():
    contents = Contents(Path("scratch"))
    contents.originals["/data/my grids/x.nc"] = "data/x.nc"
    text = "File \"/opt/my env/lib/a.py\" read /data/my grids/x.nc, /home/ana/paper/in/y.csv and '/mnt/disk/z.csv'"
    assert contents.scrubbed(text, ["/home/ana/paper"]) == "File \"a.py\" read data/x.nc, in/y.csv and 'z.csv'"
    same = '<p>m/s, a / b, 1/2/3</p><a href="https://a.org/b/c"><script>x = /a/g</script>'
    assert contents.scrubbed(same, ["/"]) == same


@pytest.mark.parametrize(
    ("old", "new", "agrees"),
    [
        (1 + 1e-12, 1, True),
        (1 + 1e-7, 1, False),
        (1e-30, 2e-30, False),
        (np.nan, np.nan, True),
        (np.nan, 1, False),
        (1, np.nan, False),
        (np.inf, np.inf, True),
        (1, np.inf, False),
        (np.inf, 1, False),
    ],
)
def test_only_rounding_is_forgiven(old, new, agrees):
    assert are_close(np.array([old], float), np.array([new], float)).item() == agrees
