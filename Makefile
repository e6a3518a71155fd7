# Every target sets up its own environment, and needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -rs -n auto --maxprocesses 4 --dist worksteal
# For `make test-versions`; found through pyenv or the PATH unless given.
PYTHON311 ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.11*/bin/python) python3.11)
PYTHON313 ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.13*/bin/python) python3.13)

# Without bytecode files, each test process would compile JAX anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-browser reliability table lint format notebooks check-notebooks bench paper test-versions test-install

run: $(VENV)/.plot
	$(BIN)/python -m mojax JOS1 --n 50 --l1 --out out

test: $(VENV)/.test
	$(PYTEST) -m "not slow and not browser and not optimised"
	XLA_FLAGS= $(PYTEST) -m "not slow and optimised"

# The paper's rows run long enough to want the optimisations that conftest.py turns off. One takes
# a quarter of an hour even so, and is left to `make table`.
test-slow: $(VENV)/.test
	XLA_FLAGS= $(PYTEST) -m "slow and optimised"
	$(PYTEST) -m "slow and not optimised" --ignore tests/engines/proximal
	XLA_FLAGS= $(PYTEST) -m slow tests/engines/proximal -k "not 100_starts[LFR1/1000/l1]"

test-browser: $(VENV)/.browser
	$(BIN)/python -m pytest -q -m browser tests/cli

reliability: $(VENV)/.test
	$(BIN)/python -m benchmarks.reliability

table: $(VENV)/.test
	XLA_FLAGS= $(PYTEST) -m "" tests/engines/proximal -k "iteration_counts or 100_starts"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/execute.py --save

check-notebooks: $(VENV)/.notebooks
	XLA_FLAGS=--xla_backend_optimization_level=0 $(BIN)/python notebooks/execute.py

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

paper: $(VENV)/.plot
	$(BIN)/python -m benchmarks.paper out/paper

test-versions:
	$(MAKE) test PYTHON=$(PYTHON311) VENV=.venv-3.11 ALSO="'jax==0.10.*'"
	rm -f .venv-3.13/.test
	$(MAKE) test PYTHON=$(PYTHON313) VENV=.venv-3.13 ALSO="--upgrade jax"

test-install:
	PYTHON=$(PYTHON) bash tests/install.sh

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(ALSO)
	touch $@
	$(if $(filter dev,$*),touch $(VENV)/.test $(VENV)/.notebooks $(VENV)/.plot)
