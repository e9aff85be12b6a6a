"""Experiments with R functions, on workers."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coverlab as cl
from tests.helpers import bits, calls, write
from tests.r.rig import experiment, messages, needs_r, require_package, values

pytestmark = needs_r

MAIN = """
source("lib/helpers.R")
system(paste("ps -o ppid= -p", Sys.getpid(), ">> sourced.txt"))
offset <- runif(1)
draw <- function(n, lambda = 2) {
    structure(data.frame(x = rnorm(n), arm = factor(rep_len(c("a", NA), n))), class = c("trial", "data.frame"))
}
centre <- function(data) UseMethod("centre")
centre.trial <- function(data) mean(data$x)
student <- function(data, n, lambda) list(estimate = centre(data), se = spread(data$x), df = n - 1, lambda = lambda)
noise <- function(data) c(value = runif(1), offset = offset)
fussy <- function(data) {
    if (data$x[1] > 0.5) stop("too large")
    if (data$x[1] < -0.5) warning("too small")
    c(value = data$x[1], rare = if (data$x[2] > 0) 1 else NA)
}
"""
OTHER = """
options(digits = 3)
spread <- function(x) 99
student <- function(data) c(spread = spread(1), digits = getOption("digits"), centre = centre(data))
"""


def student(data, n):
    assert list(data["arm"].isna()[:2]) == [False, True]
    return cl.Estimate(data["x"].mean(), se=data["x"].sem(), df=n - 1)


def mixed():
    methods = {
        "r": cl.R("main.R", "student"),
        "python": student,
        "other": cl.R("other.R", "student"),
        "noise": cl.R("main.R", "noise"),
        "fussy": cl.R("main.R", "fussy"),
    }
    return experiment(cl.vary(cl.R("main.R", "draw"), n=[5, 9]), methods, replicates=200, truth=0)


def write_mixed():
    write("main.R", MAIN)
    write("other.R", OTHER)
    write("lib/helpers.R", "spread <- function(x) sd(x) / sqrt(length(x))")


def test_r_and_python_share_a_study(client):
    write_mixed()
    run = client.submit(mixed(), block_size=50).wait()
    parents = calls("sourced.txt")
    assert len(set(parents)) == len(parents) > 1  # once here, and once for each thread of a worker
    assert "rpy2" not in sys.modules
    for column in ("estimate", "se", "lower"):
        np.testing.assert_allclose(values(run, "r", column=column), values(run, "python", column=column), 1e-10)
    assert set(values(run, "r", "lambda")) == {2}

    # Each file has its own names and options, and a method also sees those of its generator.
    assert (set(values(run, "other", "spread")), set(values(run, "other", "digits"))) == ({99}, {3})
    np.testing.assert_array_equal(values(run, "other", "centre"), values(run, "r"))

    assert len(set(values(run, "noise", "offset"))) == 1
    noise = values(run, "noise", source="draw[n=5]")
    means = values(run, "r", source="draw[n=5]")
    assert min(stats.kstest(noise, "uniform").pvalue, stats.kstest(means * 5**0.5, "norm").pvalue) > 0.001
    assert abs(np.corrcoef(noise, means)[0, 1]) < 4 / 200**0.5

    failures = run.failures()
    assert set(failures["error"] + ": " + failures["message"]) == {"RError: in fussy(data = data): too large"}
    assert set(run.warnings()["message"]) == {"in fussy(data = data): too small"}
    rates = run.summary().query("method == 'fussy' and measure == 'failure_rate'").groupby("target")["estimate"].mean()
    assert rates["rare"] > rates["value"] + 0.2

    assert run.data(7, source="draw[n=5]")["x"].mean() == pytest.approx(means[7])
    with warnings.catch_warnings(action="error"):
        assert run.replay(7, source="draw[n=5]", method="noise")["estimate"].sel(target="value") == noise[7]
    assert '"R": "4.' in client.query("SELECT versions FROM studies").iloc[0, 0]


def normal(rng, n=4):
    return rng.normal(size=n)


STATE = """
count <- 0
counter <- function(x) { count <<- count + 1; count }
rare <- function(x) { before <- count; count <<- as.numeric(x[1] > 1); before }
optional <- function(x) { before <- getOption("mine", 0); options(mine = 1); before }
attaching <- function(x) { before <- "package:splines" %in% search(); library(splines); before }
seeding <- function(x) { before <- runif(1); RNGkind("Knuth-TAOCP"); set.seed(1); before }
plain <- function(x) runif(1)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("counter", 1, "`count`"),
        ("rare", 0, "`count`"),
        ("optional", 0, "the option `mine`"),
        ("attaching", 0, "`splines` is attached"),
    ],
)
def test_no_state_passes_between_replicates(client, name, value, cause):
    write("state.R", STATE)
    run = client.submit(experiment(normal, cl.R("state.R", name), replicates=20)).wait()
    assert set(values(run)) == {value}
    assert cause in messages(run.warnings(), name)


@pytest.mark.slow
def test_her_own_seeds_stay_in_their_replicate(client):
    write("state.R", STATE + "fixed <- function() { set.seed(1); rnorm(3) }")
    write(
        "lecuyer.R",
        'RNGkind("L\'Ecuyer-CMRG")\nkind <- function(x) c(u = runif(1), own = RNGkind()[1] != "Mersenne-Twister")',
    )
    methods = [cl.R("state.R", "seeding"), cl.R("lecuyer.R", "kind"), cl.R("state.R", "plain")]
    run = client.submit(experiment(normal, methods)).wait()
    np.testing.assert_array_equal(values(run, "seeding"), values(run, "plain"))
    assert len({*values(run, "plain"), *values(run, "kind", "u")}) == 24
    assert set(values(run, "kind", "own")) == {1}
    assert run.warnings().empty
    with pytest.warns(UserWarning, match="every replicate of fixed has the same data"):
        client.submit(experiment(cl.R("state.R", "fixed"), methods[2], name="same")).wait()


@pytest.mark.slow
def test_hangs_crashes_and_quitting_are_failures(client):
    write(
        "bad.R",
        """
        bad <- function(x, how) {
            if (x[1] > 1) switch(how, loop = repeat {}, quit = quit(),
                signal = tools::pskill(Sys.getpid(), 11), deep = bad(x, how))
            x[1]
        }""",
    )
    hows = {"loop": "more than 2 s", "quit": "called quit", "signal": "SIGSEGV", "deep": "SIGSEGV|stack|nested"}
    methods = {"first": lambda data: data[0], "bad": cl.vary(cl.R("bad.R", "bad"), how=list(hows))}
    run = client.submit(experiment(normal, methods, time_limit=2)).wait()
    expected = np.flatnonzero(values(run, "first") > 1).tolist()
    assert expected
    for how, cause in hows.items():
        failures = run.failures().query(f"method == 'bad[how={how}]'")
        assert failures["replicate"].tolist() == expected
        assert failures["message"].str.contains(cause).all()


@pytest.mark.slow
def test_data_of_any_class_reach_each_method_as_they_were_made(client):
    write(
        "classes.R",
        """
        setClass("Trial", representation(x = "numeric"))
        setGeneric("level", function(data) standardGeneric("level"))
        setMethod("level", "Trial", function(data) data@x)
        setMethod("level", "ANY", function(data) {
            if (is.environment(data)) (data$x <- data$x + 1) - 1
            else if (is.function(data)) data() else if (is.call(data)) data[[2]] else coef(data)[[1]]
        })
        make <- function(sort) {
            x <- round(rnorm(1), 3)
            switch(sort, s4 = new("Trial", x = x), box = list2env(list(x = x)), closure = function() x,
                   call = call("stop", x), model = lm(y ~ 1, data.frame(y = x)))
        }
        read <- function(data, copy) level(data)
        """,
    )
    generate = cl.vary(cl.R("classes.R", "make"), sort=["s4", "box", "closure", "call", "model"])
    run = client.submit(experiment(generate, cl.vary(cl.R("classes.R", "read"), copy=[1, 2]), common="sort")).wait()
    assert (run.failures().empty, run.warnings().empty) == (True, True)
    table = values(run).reshape(10, 12)
    np.testing.assert_allclose(table, table[[0] * 10], atol=1e-12)
    assert run.data(3, source="make[sort=s4]") == run.data(3, source="make[sort=box]") == {"x": table[0, 3]}


PAIR = """
Generate <- function(condition, fixed_objects) {
    stopifnot(is.data.frame(condition), nrow(condition) == 1, is.character(condition$law))
    with(condition, fixed_objects$shift[2, 1] + if (law == "normal") rnorm(N) else rexp(N))
}
Analyse <- function(condition, dat, fixed_objects) {
    c(size = length(dat) - condition$N, low = min(dat) > fixed_objects$shift[2, 1], p = t.test(dat)$p.value)
}
"""


def test_a_pair_for_simdesign(client):
    write("pair.R", PAIR)
    design = pd.DataFrame({"N": [30, 40], "law": ["normal", "exponential"]})
    generate = cl.R("pair.R", "Generate", fixed_objects={"shift": np.array([[0, 1], [50, 3]])})
    study = experiment(generate, cl.R("pair.R", "Analyse"), design=design)
    run = client.submit(study).wait()
    assert set(values(run, target="size")) == {0}
    assert values(run, target="low").tolist() == [0] * 12 + [1] * 12
    assert values(run, target="p").max() < 1e-20


@pytest.mark.slow
def test_a_pair_may_use_simdesigns_own_functions(client):
    require_package("SimDesign")
    write(
        "pair.R",
        """
        Generate <- function(condition, fixed_objects) { Attach(condition); rmvnorm(N, mean = mu) }
        Analyse <- function(condition, dat, fixed_objects) nc(rows = nrow(dat), columns = ncol(dat))
        Analyse.t <- function(condition, dat, fixed_objects = NULL) {
            Attach(condition)
            limits <- quiet(t.test(dat[, 1])$conf.int)
            nc(limits, size = N)
        }
        Analyse.large <- function(condition, dat, fixed_objects) { AnalyseIf(N > 100, condition); 1 }
        """,
    )
    generate = cl.vary(cl.R("pair.R", "Generate"), N=[7], mu=[[0, 1, 2]])
    methods = [cl.R("pair.R", name) for name in ("Analyse", "Analyse.t")]
    run = client.submit(experiment(generate, methods)).wait()
    assert [set(values(run, target=target)) for target in ("rows", "columns", "size")] == [{7}, {3}, {7}]
    assert run.warnings().empty
    with pytest.raises(cl.RunError, match="skips this condition.*a study of its own"):
        client.submit(experiment(generate, cl.R("pair.R", "Analyse.large"), name="skipped")).wait()


@pytest.mark.slow
def test_another_files_packages_mask_nothing(client):
    require_package("forecast")  # which needs zoo
    write("zoo.R", "library(zoo)\nhome <- function(x) environmentName(environment(as.Date)) == 'base'")
    write("base.R", "home <- function(x) environmentName(environment(as.Date)) == 'base'")
    run = client.submit(experiment(normal, {name: cl.R(f"{name}.R", "home") for name in ("zoo", "base")})).wait()
    assert (set(values(run, "zoo")), set(values(run, "base"))) == ({0}, {1})


@pytest.mark.slow
def test_an_edit_computes_anew_what_it_bears_on(client):
    write("m.R", 'for (file in list.files("lib", full.names = TRUE)) source(file)\nfit <- function(x) x[1] + shift()')
    write("lib/a.R", "shift <- function() { source('late.R', local = TRUE); late }")
    write("late.R", "late <- 1")

    def submit():
        study = experiment(normal, {"r": cl.R("m.R", "fit"), "python": lambda data: data[0]})
        run = client.submit(study).wait()
        return set((values(run, "r") - values(run, "python")).round(9)), len(
            list(Path("coverlab-data").glob("*/conditions/*/"))
        )

    assert submit() == ({1}, 2)
    write("late.R", "# A comment counts for nothing.\nlate <-  1\n")
    assert submit() == ({1}, 2)
    write("late.R", "late <- 2")
    with cl.Client() as other, pytest.raises(cl.InputError, match="it has been edited"):
        other.run("r").replay(0, method=cl.R("m.R", "fit"))
    assert submit() == ({2}, 3)
    write("lib/b.R", "shift <- function() 5")
    assert submit() == ({5}, 4)


@pytest.mark.slow
def test_a_file_that_is_sourced_by_a_computed_name_must_be_named(client):
    write("m.R", 'fit <- function(x) { source(paste0("late", ".R"), local = TRUE); late }')
    write("late.R", "late <- 4")
    with pytest.raises(cl.RunError, match="m.R sources late.R, which does not travel.*`depends`"):
        client.submit(experiment(normal, cl.R("m.R", "fit"))).wait()
    assert set(values(client.submit(experiment(normal, cl.R("m.R", "fit"), depends="late.R")).wait())) == {4}


@pytest.mark.slow
def test_an_edit_to_a_file_that_is_only_read_mixes_no_results(client):
    write("m.R", 'shift <- scan("shift.txt", quiet = TRUE)\nfit <- function(x) shift')
    write("shift.txt", "1")
    client.submit(experiment(normal, cl.R("m.R", "fit"))).wait()
    write("shift.txt", "2")
    with pytest.raises(cl.InputError, match="A file that it reads"):
        client.submit(experiment(normal, cl.R("m.R", "fit"), replicates=20)).wait()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (None, "there is no file .*m.R"),
        ("fits <- function(x) 1", "has no function 'fit'. Did you mean 'fits'"),
        ("fit <- function(x {", r"sourcing .*m.R failed: .*1:19: unexpected"),
        ("source('gone.R')", "there is no file gone.R"),
        ("quit()", "called quit"),
        ("fit <- sum\nresult <- SimDesign::runSimulation(design)", "would run the whole simulation"),
        ("fit <- function() 1", r"it must take \(data\)"),
        ("fit <- function(x, k) k", "nothing gives its argument 'k'"),
        ("library(absentee)", r'on this machine.* package absentee is not installed.*install.packages\("absentee"\)'),
        ("require(absentee)\nfit <- function(x) 1", "absentee is not installed"),
        ("inner <- function() absentee::f()\nfit <- function(x) inner()", "absentee is not installed"),
    ],
)
def test_what_is_refused_before_any_replicate(client, code, cause):
    if code:
        write("m.R", code)
    with pytest.raises(cl.InputError, match=f"(?s){cause}"):
        client.submit(experiment(normal, cl.R("m.R", "fit")))


@pytest.mark.slow
@pytest.mark.parametrize("encode", [str.encode, lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")])
def test_files_as_people_save_them(client, encode):
    Path("my méthods").mkdir()
    code = """# é
    unused <- function() absentee::f()
    fit <- function(...) if (requireNamespace("absentee", quietly = TRUE)) absentee::f() else nchar("é")
    """
    Path("my méthods/m 1.r").write_bytes(encode(code))
    assert set(values(client.submit(experiment(normal, cl.R(Path("my méthods/m 1.r").resolve(), "fit"))).wait())) == {1}


@pytest.mark.slow
def test_a_search(client):
    write(
        "m.R", "draw <- function(condition) rnorm(4, condition$mu)\ntest <- function(x) c(p_value = pnorm(-sum(x) / 2))"
    )
    search = cl.Search(over={"mu": (0.0, 3.0)}, measure="rejection_rate", find=0.8)
    study = experiment(cl.R("m.R", "draw"), cl.R("m.R", "test"), search=search, replicates=3000, truth=lambda mu: mu)
    (found,) = client.submit(study).wait().found().itertuples()
    exact = stats.norm.ppf([0.95, 0.8]).sum() / 2
    assert abs(found.value - exact) < found.upper - found.lower < 0.3  # about four standard errors


@pytest.mark.slow
def test_the_same_bits_on_one_worker_and_on_two(client):
    write_mixed()
    two = bits(client.submit(mixed(), block_size=30).wait())
    with cl.Client("alone", workers=1) as alone:
        assert bits(alone.submit(mixed()).wait()) == two
