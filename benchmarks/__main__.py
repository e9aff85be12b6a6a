"""`python -m benchmarks [NAME ...]`. With no name, those of the manual's first table."""

import importlib
import os
import platform
import subprocess
import sys
import warnings

MAIN = {
    "kernels": ["sieve", "conditional", "seasonal", "airline", "local"],
    "automatic": ["search"],
    "engine": ["joblib", "tenfold", "start", "rerun"],
    "experiments": ["cheap", "shared", "draws", "memory"],
    "conditions": ["factorial", "condition", "conditions"],
    "peak": ["peak"],
}
OTHERS = {
    "kernels": ["transfer"],
    "automatic": ["calibrated", "auto", "unseen"],
    "episodes": ["specification", "kernel", "matrix"],
    "service": ["scaling", "block", "huge", "crowd"],
    "batch": ["allotted"],
    "isccp": ["ingest", "hgm", "globe"],
    "grids": ["trends", "bootstrap", "regression", "tiles"],
    "regrid": ["regrid"],
    "audits": ["audit", "long_audit"],
    "scoring": ["score"],
    "web": ["listing"],
    "gaps": ["kriging"],
    "refits": ["refits"],
    "searches": ["solve"],
    "simdesign": ["r_slow", "r_quick"],
}
MODULES = {name: module for group in (MAIN, OTHERS) for module, names in group.items() for name in names}

# Before NumPy loads.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
wanted = sys.argv[1:] or [name for names in MAIN.values() for name in names]
if unknown := set(wanted) - set(MODULES):
    sys.exit(f"Unknown: {', '.join(unknown)}. The benchmarks are: {', '.join(MODULES)}.")
if len(wanted) == 1:
    with warnings.catch_warnings(action="ignore"):
        print(getattr(importlib.import_module(f"benchmarks.{MODULES[wanted[0]]}"), wanted[0])(), flush=True)
else:
    # A process each, since what ran before changes the cost of fresh memory.
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}", flush=True)
    sys.exit(max(subprocess.run([sys.executable, "-m", "benchmarks", name]).returncode for name in wanted))
