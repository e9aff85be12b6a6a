"""Untidy R code gives what it gives in plain R."""

import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab_workers.engine.streams import user_streams
from tests.helpers import write
from tests.r.rig import experiment, require_package

REPLICATES = 4
PURE = """mixed contrast coefficient_table cox in_place after_in_place by_group counts one_row tidy nested noisy classed
resampled forked seeded"""
KEEPING_STATE = "smooth with_dataset r6 reference_class global_table global_frame assigned closure"
# Each replicate runs in a fork of an R that has only sourced the file.
PLAIN = """
source("untidy.R")
states <- as.matrix(read.table("states.txt"))
for (name in commandArgs(TRUE)) for (k in seq_len(nrow(states) / 2)) {
    result <- parallel::mccollect(parallel::mcparallel(silent = TRUE, {
        .Random.seed <- c(10403L, 624L, states[2 * k - 1, ])
        d <- draw()
        .Random.seed <- c(10403L, 624L, states[2 * k, ])
        unlist(lapply(get(name)(d), as.double))
    }))[[1]]
    cat(sprintf("%s %d %.17g\\n", name, k - 1, result[!is.na(result)]), sep = "")
}
"""


def in_plain_r(names):
    streams = [user_streams(0, {}, purpose) for purpose in ("data", "method")]
    states = [stream.start(k).bit_generator.random_raw(312) for k in range(REPLICATES) for stream in streams]
    np.savetxt("states.txt", np.array(states).view(np.int32), "%d")
    write("plain.R", PLAIN)
    printed = subprocess.run(["Rscript", "plain.R", *names], capture_output=True, text=True, check=True).stdout
    return pd.read_csv(io.StringIO(printed), sep=" ", names=["method", "replicate", "number"])


@pytest.mark.slow
def test_untidy_code_gives_what_plain_r_gives(client):
    for package in ("data.table", "lme4", "mgcv", "R6", "survival", "tibble"):
        require_package(package)
    shutil.copytree(Path(__file__).with_name("programs"), ".", dirs_exist_ok=True)
    names = [*PURE.split(), *KEEPING_STATE.split()]
    runs = []
    for group in (PURE, KEEPING_STATE):
        methods = [cl.R("untidy.R", name) for name in group.split()]
        study = experiment(cl.R("untidy.R", "draw"), methods, name=methods[0].name, replicates=REPLICATES, seed=0)
        runs.append(client.submit(study).wait())
        assert runs[-1].failures()["message"].tolist() == []
    assert runs[0].warnings()["message"].unique().tolist() == ["in noisy(d = d): a warning"]
    assert set(runs[1].warnings()["method"]) == set(KEEPING_STATE.split())

    ours = pd.concat(run.estimates() for run in runs).set_index(["method", "replicate"]).sort_index()
    plain = in_plain_r(names)
    assert plain["method"].unique().tolist() == names
    for key, expected in plain.groupby(["method", "replicate"])["number"]:
        numbers = ours.loc[[key]].reindex(columns=["estimate", "se", "p_value"]).to_numpy(float)
        np.testing.assert_allclose(np.sort(numbers[~np.isnan(numbers)]), np.sort(expected), 1e-12, err_msg=str(key))

    data = runs[0].data(0)
    assert list(data["arm"].cat.categories) == ["治療", "unused", "contrôle"]
    assert (data["day"].dtype.kind, data["count"].isna().sum(), data["event"].dtype) == ("M", 1, bool)
