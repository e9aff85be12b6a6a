"""Studies and study files that are past a limit are refused before anything is expanded."""

import difflib
import tomllib

import numpy as np
import pydantic
import pytest

import coverlab as cl
from coverlab.studies import components
from coverlab.studies.files import parse_toml
from coverlab_workers.errors import choices
from tests.helpers import SMALL, study, write

MANY = [*range(100, 400)]
ARIMA, SIEVE = '[[process]]\ntype = "arima"\n', '[[method]]\ntype = "sieve"\n'
VARIED = f"{ARIMA}vary.sigma = {MANY}\n{SIEVE}vary.resamples = {MANY}\n"
WIDE = f"{SIEVE}vary = {{ resamples = {MANY}, period = {MANY} }}\n"
SOURCES = "".join(f"by_source.p{i}.order = 1\n" for i in range(400))
DOTS = "a." * 3000 + "a"

EXPANDING = {
    "coverage": (f"n = {[*range(30, 1030)]}\n{VARIED}", "90,000,000 conditions, and the limit is 100,000. Split it"),
    "inference": (f'kind = "inference"\nn = [30, 40]\n{VARIED}', "180,000 conditions"),
    "tables": (f'[data]\nexample = "elnino"\n{WIDE * 9}', "methods: that makes at least 180,000 combinations"),
    "variables": (f'kind = "forecast"\n[data]\npath = "a.csv"\nvariables = ["a", "b"]\n{WIDE}', "180,000 conditions"),
    "variants": (f"n = 30\n{VARIED}{SOURCES}", "by_source makes at least 120,000 variants"),
    "copies": (f"n = 30\n{VARIED}cycles = {[2] * 1000}", "the settings, copied for each condition, hold at least 90,"),
    "keys": (f"n = 30\n{ARIMA}{SIEVE}" + "".join(f"vary.k{i} = [1, 2]\n" for i in range(15_000)), "combinations"),
}
UNREADABLE = {
    "key": (f"x = '''\n'''\n{DOTS} = 1", "line 3: a key has 3,000 dots, .* so use fewer"),
    "header": (f"[[{'a.' * 100_000}a]]", "100,000 dots"),
    "inline": (f'x = {{ y = "#", {DOTS} = 1 }}', "3,000 dots"),
    "quoted": ("\"a.b\" . 'c' .\t" * 1500 + "a = 1", "3,000 dots"),
    "after quotes": (f'x = ["""a"""", "\\\\", {{ {DOTS} = 1 }}]', "3,000 dots"),
    "no value": (DOTS, "3,000 dots"),
    "many keys": (
        "".join(f"k{i}{'.a' * 100} = 1\n" for i in range(100)),
        "100 dots, and the limit for this file is 49",
    ),
    "arrays": ("x = " + "[" * 5000 + "]" * 5000, "nested more than 256 deep. Use fewer levels"),
    "inline tables": ("kind = " + "{a.a.a.a.a.a.a.a.a.a.a.a = " * 100 + "1" + "}" * 100, "nested more than 256 deep"),
    "decimal": ("seed = " + "9" * 5000, "more than 4,300 digits. Use a smaller one"),
    "hexadecimal": ("kind = 0x" + "f" * 5000, "more than 4,300 digits"),
    "long name": ("a" * 100_000 + " = 1", "unknown key 'a{79} in a coverage study"),
    "null": (SMALL + 'function = "a:b"\ndirectory = "\\u0000"', "no null character"),
}


@pytest.mark.parametrize("case", EXPANDING | UNREADABLE)
def test_a_file_is_refused_before_anything_is_built(case, monkeypatch):
    monkeypatch.delattr(components, "_sweep")
    text, message = (EXPANDING | UNREADABLE)[case]
    with pytest.raises(cl.InputError, match=f"^s.toml: .*{message}"):
        cl.load_study(write("s.toml", 'name = "s"\n' * (case in EXPANDING) + text))


def test_python_is_refused_before_anything_is_built(monkeypatch):
    bases = cl.vary(cl.methods.Sieve(), resamples=MANY)
    monkeypatch.delattr(components, "_sweep")
    for values in (range(1, 1000), np.arange(1, 1000), range(10**30)):
        with pytest.raises(cl.InputError, match="combinations, and the limit is 100,000 conditions. Vary fewer"):
            cl.vary(bases, period=values)
    with pytest.raises(cl.InputError, match="600,000 conditions"):
        study(methods=[bases, [bases]], n=range(30, 1030))


def test_python_values_too_large_to_print_or_compute_with():
    loop = []
    loop.append(loop)
    for key, value, message in [("n", loop, "nested"), ("n", range(10**30), "too long"), ("n", 10**5000, "digits")]:
        with pytest.raises(cl.InputError, match=message):
            study(**{key: value})
    with pytest.raises(cl.InputError, match="too large to compute with"):
        cl.inference.Bootstrap(truth=10**400)


def test_dots_and_brackets_in_strings_comments_and_numbers_do_not_count():
    inside = DOTS + "[{" * 300
    text = (
        f'# {inside} "\n"{inside}" = \'{inside}\\\'\nb = "\\"{inside}"\nc = {[0.5] * 3000}\nd = 07:32:00.5\n'
        f'e = """\n"" \\"""{inside}\\\n"""\nf = \'\'\'\n\'\'{inside}\'\'\'\ng{".g" * 200} = {"9" * 4300}\n'
    )
    assert parse_toml(text) == tomllib.loads(text)


def test_a_long_list_gives_one_error():
    with pytest.raises(cl.InputError, match="horizons, item 1: must be at least 1") as caught:
        study(horizons=[0] * 1000)
    assert isinstance(caught.value.__context__, pydantic.ValidationError)
    assert caught.value.__context__.error_count() < 3


def test_each_source_builds_only_its_own_variant(monkeypatch):
    processes = cl.vary(cl.processes.Arima(), sigma=range(1, 51))
    method = cl.methods.Sieve(by_source={each.name: {"order": 2} for each in processes[1:]})
    given, built, build = study(processes=processes, methods=method), [], cl.methods.Sieve.__init__
    monkeypatch.setattr(cl.methods.Sieve, "__init__", lambda self, **keys: built.append(build(self, **keys)))
    assert [scenario.condition.method.order for scenario in given._scenarios()] == [None] + [2] * 49
    assert len(built) < 100


def test_a_suggestion_among_many_names_compares_few(monkeypatch):
    compared, closest = [], difflib.get_close_matches

    def counting(word, names, **options):
        compared.append(len(names))
        return closest(word, names, **options)

    monkeypatch.setattr(difflib, "get_close_matches", counting)
    assert "Did you mean 'site41234'?" in choices("Site41234x", (f"site{i}" for i in range(50_000)))
    choices("ab" * 5000, ["ba" * 5000])
    assert compared == [1000, 0]
