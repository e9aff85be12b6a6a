"""Users' functions that Numba compiles and caches."""

import re
from pathlib import Path

import numpy as np
import pytest

import coverlab as cl
from coverlab_workers.usercode.opening import opened_here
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


def half_width(function):
    method = cl.methods.Python(function=function).sealed()
    with opened_here(method.function.program):
        return method.predict([1.0]).upper.item()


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
        assert half_width("nb_method:method") == 11 * factor
    assert cache() == before


@pytest.mark.slow
@pytest.mark.parametrize("form", [form for form in FORMS if form != "through a module"])
def test_every_form_travels_from_a_script(form):
    script = HELPER.format(factor=2) + KERNEL.format(form=FORMS[form]) + METHOD
    script = re.sub(r"from nb_\w+ import .*", "", script) + (
        "import coverlab as cl\n"
        "study = cl.CoverageStudy(name='s', processes='arima', methods=method, n=9, replicates=3)\n"
        "print(cl.Client(workers=1).submit(study).wait().summary()['length'].item())"
    )
    ran = python(write("script.py", script))
    assert ran.stdout == "44.0\n", ran.stderr
