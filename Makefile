PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint kernels other-kernels bench figures

demo: .venv/installed  ## Train a scheduler, then compare it with the baselines.
	$(BIN)/python train.py

test: .venv/installed  ## Lint, type-check and test.
	$(MAKE) -j 2 kernels lint other-kernels
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Compile once while mypy runs, instead of once in each test worker.
kernels: .venv/installed
	$(BIN)/python tests/support/every_kernel.py > /dev/null

other-kernels: .venv/installed
	$(BIN)/python tests/support/every_kernel.py others

figures: .venv/installed  ## Make the paper's figures in figures/. Flags go in ARGS="...".
	$(BIN)/ma-gym figures --out figures $(ARGS)

bench: .venv/installed  ## Measure speed and memory.
	$(BIN)/python -m benchmarks

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e ".[test]"
	touch $@
