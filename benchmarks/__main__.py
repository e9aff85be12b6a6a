import os
import platform
import sys

# Before NumPy loads.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

from benchmarks import automatic, engine, episodes, gaps, isccp, kernels, refits, service  # noqa: E402

BENCHMARKS = {
    "sieve": kernels.sieve,
    "airline": kernels.airline,
    "search": automatic.search,
    "calibrated": automatic.calibrated,
    "local": kernels.local,
    "specification": episodes.specification,
    "kernel": episodes.kernel,
    "matrix": episodes.matrix,
    "tiny": engine.tiny,
    "memory": engine.memory,
    "scaling": service.scaling,
    "block": service.block,
    "huge": service.huge,
    "ingest": isccp.ingest,
    "hgm": isccp.hgm,
    "globe": isccp.globe,
    "kriging": gaps.kriging,
    "refits": refits.refits,
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"Unknown: {', '.join(unknown)}. The benchmarks are: {', '.join(BENCHMARKS)}.")
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in sys.argv[1:] or BENCHMARKS:
    print(BENCHMARKS[name](), flush=True)
