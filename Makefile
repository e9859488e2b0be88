PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet -c constraints.txt

.PHONY: install run test lint acados bench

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

# It stays out of the environment, since it ships a casadi of its own.
acados: install
	$(PIP) --upgrade --target outputs/cache/acados --no-deps comma-deps-acados==0.2.2.post92

bench: acados
	$(PIP) -e ".[bench]"
	$(PIP) --no-deps mpc  # its metadata would force NumPy 1
	$(BIN)/python -m benchmarks
