# Needs only make and Python 3.11 or later. Each target makes .venv if it is missing.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint docs benchmark

run: $(VENV)/.has-base
	$(BIN)/rvdask run jobs/tyanev.toml

# `make test ARGS=` also runs the slow tests and every case of the sweeps, as CI does.
# Idle BLAS threads would otherwise spin, on the cores that the other test processes need.
test: ARGS ?= --thin -m "not slow"
test: $(VENV)/.has-test
	OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal $(ARGS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs out/site

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks.goals $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rvdask needs Python 3.11 or later. Name one, as in: make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
