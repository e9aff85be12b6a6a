import io
import json
import tomllib
from pathlib import Path

import jsonschema
import pandas as pd
import pytest

import coverlab as cl
from coverlab_workers.inference import PROCEDURES
from coverlab_workers.methods import METHODS
from coverlab_workers.processes import PROCESSES
from tests.helpers import ROOT, SMALL, coverlab, write

TEMPLATES = sorted(ROOT.glob("platform/coverlab/studies/templates/*.toml"))


@pytest.mark.slow
@pytest.mark.parametrize("name", [path.stem for path in TEMPLATES])
def test_a_template_runs(name, client):
    assert coverlab("init", name).returncode == 0
    study = cl.load_study(f"{name}.toml")
    run = client.submit(study.model_copy(update={key: 2 for key in ("replicates", "origins") if hasattr(study, key)}))
    summary = run.wait().summary()
    assert len(summary)
    assert set(summary.get("method", ())) == {method.name for method in getattr(study, "methods", ())}
    assert run.failures().empty


def test_init_overwrites_nothing():
    write("my_method.py", "mine")
    done = coverlab("init", "own-method")
    assert (done.returncode, "my_method.py exists" in done.stderr) == (2, True)
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
    assert "backtest" in coverlab("init", "backtests").stderr


def test_the_schema_accepts_every_shipped_file_and_refuses_slips():
    schema = json.loads(coverlab("schema").stdout)
    validator = jsonschema.validators.validator_for(schema)(schema)
    validator.check_schema(schema)
    for path in [*TEMPLATES, *ROOT.glob("studies/*.toml")]:
        validator.validate(tomllib.loads(path.read_text()))
    assert validator.is_valid(tomllib.loads(SMALL))
    for right, wrong in [("resamples", "resample"), ('"sieve"', '"seive"'), ("= 60", '= "60"'), ("ar =", "phi =")]:
        assert not validator.is_valid(tomllib.loads(SMALL.replace(right, wrong)))
    experiment = (ROOT / "studies/welch-student.toml").read_text()
    for right, wrong in [("[0, 0.5, 1]", "0"), ("replicates", "replicate"), ('"python"', '"sieve"')]:
        assert not validator.is_valid(tomllib.loads(experiment.replace(right, wrong)))


@pytest.mark.parametrize(("command", "types"), [("methods", [*METHODS, *PROCEDURES]), ("processes", [*PROCESSES])])
def test_every_type_is_listed_and_every_parameter_explained(command, types):
    assert sorted(pd.read_csv(io.StringIO(coverlab(command, "--format", "csv").stdout))["type"]) == sorted(types)
    unexplained = []
    for name in types:
        assert coverlab(command, name).stdout.startswith(name)
        rows = json.loads(coverlab(command, name, "--format", "json").stdout)
        unexplained += [(name, row["parameter"]) for row in rows if not (row["meaning"] or row["values"])]
    assert unexplained == []
