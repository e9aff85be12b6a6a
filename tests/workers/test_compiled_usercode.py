"""Users' functions that Numba compiles and caches."""

from pathlib import Path

import numpy as np
import pytest

import coverlab as cl
from coverlab_workers.usercode.loading import load
from coverlab_workers.usercode.shipping import ShippedCode, pack
from tests.helpers import python, study, write

HELPER = """
import numba

@numba.njit(cache=True)
def scaled(x):
    return {factor} * x

@numba.njit("f8(f8)", cache=True)
def compiled_first(x):
    return x
"""
KERNEL = """
import numba
import numpy as np
from nb_helper import scaled

{form}
"""
METHOD = """
from nb_helper import scaled
from nb_kernel import apply
import numpy as np

def method(series, horizon, levels, rng):
    half = np.full((horizon, len(levels)), apply(np.ones(3))[0] + scaled(10.0))
    return -half, half
"""
LOOP = "def kernel(x, out):\n    for i in range(len(x)):\n        out[i] = scaled(x[i])\n"
SCALAR = "def kernel(x):\n    return scaled(x)\n"
GUFUNC = f'@numba.guvectorize(["f8[:], f8[:]"], "(n)->(n)", cache=True)\n{LOOP}'
EACH = "apply = lambda x: [kernel(x[0])]"
FORMS = {
    "guvectorize": f"{GUFUNC}apply = kernel",
    "lazy guvectorize": f'@numba.guvectorize("(n)->(n)", cache=True)\n{LOOP}apply = lambda x: kernel(x, x.copy())',
    "called on import": f"{GUFUNC}ONES = kernel(np.ones(3))\napply = lambda x: ONES",
    "vectorize": f'@numba.vectorize(["f8(f8)"], cache=True)\n{SCALAR}apply = kernel',
    "lazy vectorize": f"@numba.vectorize(cache=True)\n{SCALAR}apply = kernel",
    "njit": f'@numba.njit("f8(f8)", cache=True)\n{SCALAR}{EACH}',
    "lazy njit": f"@numba.njit(cache=True)\n{SCALAR}{EACH}",
    "cfunc": f'@numba.cfunc("f8(f8)", cache=True)\n{SCALAR}apply = lambda x: [kernel.ctypes(x[0])]',
    "cfunc in njit": f'@numba.cfunc("f8(f8)", cache=True)\n{SCALAR}apply = numba.njit(lambda x: [kernel(x[0])])',
    "through a module": f"import nb_helper\n{GUFUNC.replace('scaled', 'nb_helper.scaled')}apply = kernel",
    "jitable": f"@numba.extending.register_jitable\n{SCALAR}apply = numba.njit(lambda x: [kernel(x[0])])",
    "recursive": '@numba.njit("f8(f8)", cache=True)\ndef kernel(x):\n'
    f"    return kernel(x - 1) + scaled(1.0) if x > 0 else 0.0\n{EACH}",
}


@pytest.fixture(autouse=True)
def _cache_beside_the_code(monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)


def modules(form, factor):
    write("nb_helper.py", HELPER.format(factor=factor))
    write("nb_kernel.py", KERNEL.format(form=FORMS[form]))
    write("nb_method.py", METHOD)


def plain_python():
    ran = python("-B", "-c", "from nb_method import method; print(method(0, 1, [0.9], 0)[1].item())")
    assert ran.returncode == 0, ran.stderr
    return float(ran.stdout)


def cache():
    return {path: path.read_bytes() for path in Path().rglob("*.nb[ic]")}


def half_width(parcel):
    return parcel.open()(0, 1, [0.9], 0)[1].item()


@pytest.mark.slow
def test_a_cached_gufunc_gives_right_values_in_a_study_and_afterwards(client):
    modules("guvectorize", 2)
    assert plain_python() == 22
    before = cache()
    for factor in (2, 3):
        write("nb_helper.py", HELPER.format(factor=factor))
        method = cl.methods.Python(function="nb_method:method")
        run = client.submit(study(name=f"times{factor}", methods=[method], replicates=4)).wait()
        assert run.failures().empty
        np.testing.assert_allclose(run.summary()["length"], 22 * factor)
    assert cache() == before != {}


@pytest.mark.slow
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_follows_an_edit_and_leaves_the_cache_alone(form, warm):
    modules(form, 2)
    assert not warm or plain_python() == 22
    before = cache()
    for factor in (2, 3):
        write("nb_helper.py", HELPER.format(factor=factor))
        sent = pack(load("nb_method:method", None), "nb_method:method", versioned=False)
        queued = ShippedCode(sent.reference, sent.fingerprint, directory=str(Path.cwd()))
        assert half_width(sent) == half_width(queued) == 11 * factor
    assert cache() == before


@pytest.mark.slow
@pytest.mark.parametrize("form", ["guvectorize", "vectorize", "lazy njit", "cfunc"])
def test_a_function_is_compiled_once_for_a_parcel_and_anew_for_the_next(form):
    modules(form, 2)
    kernel = load("nb_kernel:kernel", None)
    parcels = [pack(kernel, "kernel", versioned=False) for _ in range(2)]
    assert all(parcel.open() is parcel.open() for parcel in parcels)
    assert len({id(kernel), *(id(parcel.open()) for parcel in parcels)}) == 3


@pytest.mark.slow
@pytest.mark.parametrize("form", ["guvectorize", "vectorize", "cfunc", "jitable", "through a module"])
def test_a_process_that_could_import_the_modules_does_not(form):
    modules(form, 2)
    Path("parcel").write_bytes(pack(load("nb_method:method", None), "method", versioned=False).contents())
    write("nb_helper.py", HELPER.format(factor=3))
    ran = python("-c", "import pickle; print(pickle.load(open('parcel', 'rb'))(0, 1, [0.9], 0)[1].item())")
    assert ran.stdout == "22.0\n", ran.stderr
    assert not cache()
