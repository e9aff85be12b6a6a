"""Synthetic ISCCP archives of real size, on two workers. They need about 20 GB of temporary disk."""

import hashlib
import shutil
import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np

import coverlab as cl
from coverlab.isccp.synthetic import d2_content
from coverlab_workers.isccp.d2_tables import TABLES
from coverlab_workers.isccp.names import ALL_HOURS, SLOTS
from coverlab_workers.isccp.vocabulary import VARIABLES

_BYTES = [*range(46, 56), *range(81, 86), *range(111, 116)]
TWENTY = [name for name, variable in VARIABLES.items() if variable.byte in _BYTES]


@contextmanager
def _workplace() -> Iterator[tuple[Path, cl.Client]]:
    """A folder, and a client whose workers have started and have imported what an ingestion needs."""
    with (
        tempfile.TemporaryDirectory() as folder,
        cl.Client(Path(folder, "home"), workers=2) as client,
        warnings.catch_warnings(action="ignore"),
    ):
        client.ingest(cl.isccp.sample(Path(folder, "small"), months=2), name="small", variables=TWENTY).wait()
        yield Path(folder), client


def d2_archive(folder: Path, hours: tuple[int, ...]) -> list[Path]:
    paths = []
    for month in np.arange("1983-07", "2005-01", dtype="datetime64[M]"):
        for hour in hours:
            date = f"{str(month).replace('-', '.')}.99.{'9999' if hour == ALL_HOURS else f'{hour:02}00'}"
            paths.append(folder / f"ISCCP.D2.0.GLOBAL.{date}.GPC")
            paths[-1].write_bytes(d2_content(month, hour))
    return paths


def _one_process(paths: list[Path]) -> list[np.ndarray]:
    """Read, checksum and decode; with no checks, and keeping nothing but the last file's values."""
    tables = [(VARIABLES[name].byte - 1, TABLES[VARIABLES[name].table].astype("f4")) for name in TWENTY]
    for path in paths:
        content = path.read_bytes()
        hashlib.sha256(content).digest()
        counts = np.frombuffer(content, np.uint8).reshape(67, 100, 130)[:, 1:]
        values = [table.take(counts[:, :, byte].ravel()[:6596]) for byte, table in tables]
    return values


def _peak(client: cl.Client) -> float:
    """The most that any worker has ever held, in MB, as Linux counts it."""

    def peak() -> float:
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    return max(client._backend.cluster.connect().run(peak).values())


def ingest() -> str:
    with _workplace() as (folder, client):
        paths, ratios, seconds = d2_archive(folder, SLOTS), [], []
        for turn in range(3):
            began = time.perf_counter()
            expected = _one_process(paths)
            middle = time.perf_counter()
            client.ingest(paths, name=f"d2-{turn}", variables=TWENTY).wait(progress=False)
            seconds.append(time.perf_counter() - middle)
            ratios.append(seconds[-1] / (middle - began))
        found = client.cube("d2-0").isel(time=-1).compute()
        np.testing.assert_array_equal([found[name].values for name in TWENTY], expected)
        began = time.perf_counter()
        client.series("d2-0", variables=TWENTY[0], box=[15, 17.5, 0, 2.5])
        return (
            f"Ingesting 20 variables of {len(paths):,} D2 files: {statistics.median(ratios):.1f} times one process's "
            f"reading ({min(ratios):.1f} to {max(ratios):.1f}; {statistics.median(seconds):.1f} s). Target: 3. "
            f"One cell's series: {1000 * (time.perf_counter() - began):.0f} ms. "
            f"Peak of a worker: {_peak(client):.0f} MB. Target: 1,000."
        )


def hgm() -> str:
    with _workplace() as (folder, client):
        year, paths = cl.isccp.sample(folder / "year", product="basic-hgm", months=12), []
        for number, month in enumerate(np.arange("1983-07", "2017-07", dtype="datetime64[M]")):
            source = year[(number + 6) % 12]
            paths.append(folder / source.name.replace("2004", str(month)[:4]))
            with netCDF4.Dataset(shutil.copy(source, paths[-1]), "a") as file:
                file["time"][0] = month.astype("datetime64[D]").astype(float) + 14
        began = time.perf_counter()
        assert (client.ingest(paths, name="hgm").wait(progress=False).summary()["state"] == "ingested").all()
        return (
            f"Ingesting {len(client.cube('hgm'))} variables of {len(paths)} Basic HGM files: "
            f"{time.perf_counter() - began:.0f} s. Peak of a worker: {_peak(client):.0f} MB. Target: 1,000."
        )


def globe() -> str:
    methods = [cl.methods.Sieve(d=1, seasonal_d=1), cl.methods.BoxJenkins(order=(0, 1, 1), seasonal_order=(0, 1, 1))]
    study = cl.BacktestStudy(name="globe", data={"cube": "d2"}, methods=methods, horizons=12)
    with _workplace() as (folder, client):
        client.ingest(d2_archive(folder, (ALL_HOURS,)), name="d2", variables="total.amount").wait(progress=False)
        began = time.perf_counter()
        run = client.submit(study).wait(progress=False)
        seconds = time.perf_counter() - began
        assert (run.summary()["replicates"] == 6596).all()
        orders = run.replicates(method="sieve")[["detail_p", "detail_seasonal_p"]].mean().compute()
        return (
            f"Backtest of 6,596 cells by the sieve (mean orders {orders['detail_p']:.1f} and "
            f"{orders['detail_seasonal_p']:.1f}) and an airline model: {seconds:.0f} s. Target: 300."
        )
