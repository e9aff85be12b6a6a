"""The catalogue, alike on SQLite and on PostgreSQL."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

import coverlab as cl
from coverlab.catalogue import ledger, searches, tables
from coverlab.catalogue.database import SCHEMA
from coverlab.kinds import KINDS
from coverlab.scheduling.backend import open_database
from coverlab_workers.storage.rows import LedgerEntry
from tests.conftest import new_database
from tests.helpers import SMALL, coverlab, naive, study, synthetic_grid, write
from tests.isccp.archives import d2
from tests.service.rig import free_port

LABEL = "=1+1'<b>?:x é"

METADATA = [tables.metadata, searches.metadata, *(kind.tables.metadata for kind in KINDS.values())]


def sometimes(series, horizon, levels, rng):
    if series[0] > 1.5 and series[1] < 40:
        raise ArithmeticError("unlucky")
    return naive(series, horizon, levels, rng)


@pytest.fixture(scope="module")
def places(tmp_path_factory, dask_client):
    """Makes a catalogue of each kind, with every kind of study, when it is first asked for."""
    folder, made = tmp_path_factory.mktemp("catalogues"), {}
    d2(folder / "in", 2000, 1)
    real = {"data": synthetic_grid(lats=[10.0]), "methods": ["seasonal-naive"], "horizons": 2}
    studies = [
        study(
            processes=cl.vary(cl.processes.Arima(ar=[0.6]), errors=["normal", "chi2"]),
            methods=cl.methods.Python(function=sometimes, label=LABEL),
        ),
        cl.BacktestStudy(name="Tested", origins=10, step=2, **real),
        cl.ForecastStudy(name="ahead", **real),
    ]

    def place(kind):
        if kind not in made:
            location = folder / "catalogue.sqlite" if kind == "sqlite" else stack.enter_context(new_database())
            made[kind] = {"catalogue": location, "store": folder / kind}
            with cl.Client(**made[kind], scheduler=dask_client) as client:
                runs = [client.submit(each, block_size=25) for each in studies]
                for run in [*runs, client.ingest(folder / "in", name="c", variables="total.amount")]:
                    run.wait()
        return made[kind]

    with ExitStack() as stack:
        yield place


@pytest.fixture(params=["sqlite", "postgresql"])
def reader(request, places):
    with cl.Client(**places(request.param)) as client:
        yield client


@pytest.mark.parametrize("view", ["results", "series_results", "forecasts", "failures", "studies", "cubes", "files"])
def test_both_have_the_same_views_to_the_last_bit(places, view):
    frames = []
    for kind in ("sqlite", "postgresql"):
        with cl.Client(**places(kind)) as client:
            found = client.query(f"select * from {view}")
        if view == "studies":  # which other libraries a worker has loaded depends on what it ran before
            found["versions"] = [json.loads(versions)["numba"] for versions in found["versions"]]
        frames.append(found.drop(columns=["submitted", "finished", "updated"], errors="ignore"))
    assert len(frames[0])
    pd.testing.assert_frame_equal(*frames, check_exact=True)


def test_the_views_have_their_public_columns(reader):
    expected = {
        "results": "study source n method horizon level replicates failures coverage coverage_mcse below above length "
        "length_mcse interval_score interval_score_mcse scaled_interval_score source_params method_params",
        "series_results": "study source method series latitude longitude level coverage interval_score",
        "studies": "name kind owner state blocks_done blocks_planned submitted finished specification versions host",
        "failures": "study source n method replicate error message traceback machine_dependent",
    }
    for view, columns in expected.items():
        assert set(columns.split()) <= set(reader.query(f"select * from {view}"))
    assert "numba" in json.loads(reader.query("select versions from studies")["versions"][0])


def test_parameters_are_values_and_only_where_sql_has_a_place(reader):
    sql = "select distinct source_params ->> 'errors' as law from results where method = {} order by 1"
    assert reader.query(sql.format("?"), [LABEL])["law"].tolist() == ["chi2", "normal"]
    assert reader.query(sql.format(":m"), {"m": LABEL})["law"].tolist() == ["chi2", "normal"]
    found = reader.query("""/* ? */ select 'it''s ? 5%' as "a?", cast(? as integer) + 0.5 as b; -- ?""", [7])
    assert found.to_dict("list") == {"a?": ["it's ? 5%"], "b": [7.5]}
    assert len(reader.query("select * from studies where name like 'sm%';")) == 1
    for wrong in ([1], [1, 2, 3]):
        with pytest.raises(cl.InputError, match="the query failed"):
            reader.query("select ?, ?", wrong)


def test_status_reports_failures(reader):
    where = reader._backend.settings
    done = coverlab("status", "small", "--catalogue", str(where.catalogue), "--format", "json")
    assert json.loads(done.stdout)[0]["replicates_done"] == 120
    assert done.stderr.count("The first: ArithmeticError: unlucky") == 2


def test_query_cannot_write(reader):
    for sql in [
        "delete from _figure",
        "update _study set name = 'x'",
        "update sqlite_master set sql = ''",
        "delete from results",
        "drop view results",
        "create table t (x int)",
        "create temp table t (x int)",
        "with x as (select 1) insert into _setting select 'a', 'b' from x",
        "select 1; delete from _figure",
        "select 1; commit; delete from _figure",
    ] + (
        ["pragma journal_mode = delete", "attach 'new.db' as new", "vacuum into 'new.db'"]
        if isinstance(reader._backend.settings.catalogue, Path)
        else [
            "with gone as (delete from _figure returning *) select * from gone",
            "select * into t from results",
            "select * from _study for update",
            "select nextval('_claim_id_seq')",
            "set transaction read write",
        ]
    ):
        with pytest.raises(cl.InputError, match="read-only|one statement"):
            reader.query(sql)
    assert len(reader.query("select * from results")) == 10
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("select * from result", "Did you mean 'results'"),
        ("select covrage from results", "Did you mean 'coverage'"),
        ("select r.covrage from results r", "Did you mean 'coverage'"),
        ("selec 1", "syntax error"),
        (" ", "empty"),
        ("with recursive c(x) as (select 1 union all select x from c) select count(*) from c", "time limit of 0.5 s"),
    ],
)
def test_bad_queries(reader, sql, message):
    with pytest.raises(cl.InputError, match=message):
        reader.query(sql, timeout=0.5 if "recursive" in sql else 60)


def test_a_reader_does_not_block_a_run(catalogue, client):
    client.submit(study(replicates=5)).wait()
    with closing(open_database(catalogue)) as database, database.reading() as reading:
        assert reading.scalar(sa.text("select max(replicates) from results")) == 5
        assert set(client.submit(study()).wait(timeout=100).summary()["replicates"]) == {60}
        assert reading.scalar(sa.text("select max(replicates) from results")) == 5


def test_recording_twice_at_once_or_a_shorter_block_changes_nothing(catalogue):
    failure = {"replicate": 1, "error": "E", "message": "m", "traceback": "t"}
    block = {
        "condition": "k",
        "chunk": 9,
        "start": 0,
        "entry": LedgerEntry(4, "a"),
        "seconds": 1.0,
        "computed": [0, 1, 2, 3],
    }

    def record(change):
        with closing(open_database(catalogue)) as database:
            with database.writing() as connection:
                ledger.add_conditions(connection, ["k"])
            with database.transaction("record") as connection:
                ledger.record(connection, [ledger.NewBlock(**block | change, failures=[failure], warnings=[])])
                return ledger.stored_blocks(connection, "k"), ledger.count_failures(connection, "k", 9)

    with ThreadPoolExecutor(6) as threads:  # they also meet on an empty database
        found = [*threads.map(record, [{}] * 12), record({"entry": LedgerEntry(2, "b"), "computed": [0, 1]})]
    assert found == [(ledger.StoredBlocks(9, {0: (4, "a")}, 1.0), 1)] * 13


def test_the_migrations_build_the_tables(catalogue):
    with closing(open_database(catalogue)) as database, database.reading() as connection:
        context = MigrationContext.configure(connection)
        assert compare_metadata(context, METADATA) == []
        assert context.get_current_revision() == SCHEMA


def test_a_newer_catalogue_and_another_database_are_refused(catalogue):
    with closing(open_database(catalogue)) as database:
        for change, message in [
            ("update alembic_version set version_num = '99'", "newer coverlab. Upgrade"),
            ("drop table alembic_version", "some other database"),
        ]:
            with database.writing() as connection:
                connection.exec_driver_sql(change)
            done = coverlab("status")
            assert (done.returncode, message in done.stderr) == (2, True)


def test_a_schema_of_its_own_and_a_session_that_may_only_read(postgres):
    with closing(open_database(postgres)) as database, database.writing() as connection:
        connection.exec_driver_sql("create schema apart")
    apart = f"--catalogue={postgres}?options=-csearch_path%3Dapart"
    assert coverlab("submit", write("s.toml", SMALL), apart).returncode == 0
    assert "small" not in coverlab("status", f"--catalogue={postgres}").stdout
    reading = f"{apart}%20-cdefault_transaction_read_only%3Don"
    assert "small" in coverlab("status", reading).stdout
    done = coverlab("cancel", "small", reading)
    assert (done.returncode, "Connect as a role that may" in done.stderr) == (2, True)


def test_other_files_are_not_taken_for_a_catalogue_or_a_store():
    write("notes/text.db", "not a database, but long enough to tell")
    write("newer/zarr.json", '{"attributes": {"coverlab_format": 99}}')
    for settings, message in [
        ({"catalogue": "notes/text.db"}, "not a database"),
        ({"catalogue": f"postgresql://127.0.0.1:{free_port()}/"}, "not of the form"),
        ({"store": "notes"}, "holds other files"),
        ({"store": "newer"}, "newer coverlab"),
        ({"store": "nothing://a/b"}, "a URL that fsspec knows"),
    ]:
        with pytest.raises(cl.InputError, match=message), cl.Client(**settings) as other:
            other.submit(study())


@pytest.mark.parametrize(
    ("option", "url"),
    [
        *((option, "other://me:se@c/ret@localhost/db?password=secret") for option in ("catalogue", "store", "home")),
        ("catalogue", "postgresql://me:se@cret@127.0.0.1:{}/db"),
        ("catalogue", "postgresql://me:secret@127.0.0.1:{}/db"),
        ("catalogue", "postgres://127.0.0.1:{}/db?password=secret"),
    ],
)
def test_passwords_stay_out_of_errors(option, url):
    done = coverlab("run", write("s.toml", SMALL), f"--{option}", url.format(free_port()))
    assert (done.returncode, done.stderr.count("\n"), "/db" in done.stderr) == (2, 1, True)
    assert "ret" not in done.stderr


def test_passwords_stay_out_of_hints_and_of_the_catalogue(postgres):
    url = sa.make_url(postgres)
    url = url.set(password=url.password or "secret")
    done = coverlab("submit", write("s.toml", SMALL), "--catalogue", url.render_as_string(hide_password=False))
    assert (done.returncode, "--watch" in done.stderr, url.password in done.stderr) == (0, True, False)
    with cl.Client(catalogue=postgres) as client:
        assert not any(
            url.password in client.query(f"select * from {name}").to_csv() for each in METADATA for name in each.tables
        )
