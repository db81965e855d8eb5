# Every target builds .venv if it is missing or out of date. Extra flags go in ARGS.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: run test lint benchmark

run: $(READY)
	$(BIN)/python experiments/nott_kohn_sweep.py $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(READY)
	$(BIN)/python scripts/benchmark.py $(ARGS)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
