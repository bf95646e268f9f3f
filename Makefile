PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long lint bench studies measured docs site

demo: $(VENV)/.base
	$(BIN)/jaxsid demo

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not long"

test-long: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m long

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run.py

studies: $(VENV)/.bench
	$(BIN)/python benchmarks/run.py studies

measured: $(VENV)/.hdf5
	$(BIN)/python benchmarks/run_measured.py $(CASES)

docs: $(VENV)/.test
	$(BIN)/python docs/generate.py

site: $(VENV)/.site
	$(BIN)/sphinx-build -qEW docs build/site

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
