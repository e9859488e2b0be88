PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet -c constraints.txt

.PHONY: install run test lint bench

install: .venv/installed

# Building one controller of each kind compiles and caches the kernels.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) torch
	$(PIP) -e ".[dev]"
	$(BIN)/python -m nnmpc_torch.precompile
	touch $@

run: install
	$(BIN)/nnmpc run

test: install
	$(BIN)/pytest -n 2
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -n 2 -m interpreted  # checks the kernels' indices

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(PIP) -e ".[bench]"
	$(PIP) --no-deps mpc  # its metadata would force NumPy 1
	$(BIN)/python -m benchmarks
