PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Compiling every module of every library would double the time; Python compiles those that it needs.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE
# The bridge to R can be installed only where R is. Elsewhere its tests are skipped.
WITH_R := $(if $(shell command -v R),$(VENV)/.has-r)
R_EXTRA := $(if $(WITH_R),-e '.[r]')

.PHONY: demo test test-slow test-oldest test-newest lint docs bench constraints

demo: $(VENV)/.has-coverlab
	$(BIN)/coverlab run studies/demo.toml

test: $(VENV)/.has-test $(WITH_R)
	$(BIN)/python -m pytest -n 3 --dist worksteal

test-slow: $(VENV)/.has-test $(WITH_R)
	$(BIN)/python -m pytest -m slow -n 2 --dist worksteal

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: $(VENV)/.has-bench $(WITH_R)
	$(BIN)/python -m benchmarks

# The tests on the lower bounds of pyproject.toml, and on the newest versions that they allow.
test-oldest: $(VENV)/.has-lint
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install --quiet --python .venv-oldest --resolution lowest-direct -e '.[test]' $(R_EXTRA)
	.venv-oldest/bin/python -m pytest -n 2

# Without statsforecast, which would hold pandas back.
test-newest: $(VENV)/.has-lint
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-newest
	$(BIN)/uv pip install --quiet --python .venv-newest -e '.[grib,hdf4,neural,postgresql,s3,slurm]' $(R_EXTRA) \
		arch ipykernel pytest pytest-xdist hypothesis build hatchling 'moto[s3]' flask-cors jsonschema markdown-it-py playwright
	.venv-newest/bin/python -m pytest -n 2

constraints: $(VENV)/.has-lint
	RPY2_CFFI_MODE=ABI $(BIN)/uv pip compile --quiet --upgrade --universal --all-extras --no-header --no-annotate \
		--python-version 3.11 pyproject.toml -o constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("coverlab needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-coverlab: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -c constraints.txt -e .
	@touch $@

# In this mode the bridge needs neither a compiler nor R's headers.
$(VENV)/.has-r test-oldest test-newest: export RPY2_CFFI_MODE = ABI

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -c constraints.txt -e '.[$*]'
	@touch $@ $(VENV)/.has-coverlab
