PYTHON ?= python3
VENV ?= .venv
SITE ?= build/html
BIN := $(VENV)/bin

.PHONY: demo test lint docs

demo: $(VENV)/.plain
	$(BIN)/optmodels demo

# Each worker gets one core, so the linear algebra must not start threads of its own.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto
SOLVER_TESTS := tests/bridge/test_solve.py tests/bridge/test_solvers.py tests/test_process.py

# The solver tests run again with cyipopt hidden, and so on the IPOPT in casadi's wheel.
test: $(VENV)/.dev
	$(PYTEST)
	PYTHONPATH=tests/without_cyipopt $(PYTEST) $(SOLVER_TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning, such as a link that leads nowhere, is an error.
docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --builder html docs $(SITE)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plain: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
