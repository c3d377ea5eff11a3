PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Many tests start a process, which would otherwise compile all of JAX and SciPy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long test-all lint docs benchmark tables

demo: $(VENV)/.demo
	$(BIN)/jaxpod run bistable --out out/demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadgroup --no-loadscope-reorder -m "not long"

test-long: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadgroup --no-loadscope-reorder -m long

test-all: test test-long

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

benchmark: $(VENV)/.benchmark
	$(BIN)/python scripts/benchmark.py

tables: $(VENV)/.benchmark
	$(BIN)/python scripts/tables.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
