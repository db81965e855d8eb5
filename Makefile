# Every target builds .venv if it is missing or out of date. Extra flags go in ARGS.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

STUDIES := nott_kohn_sweep monte_carlo_error best_models posterior_boxplots training_stability \
	ozone_prediction method_comparison consistency jpep_diagnostic parsimony

.PHONY: run test test-quick lint results benchmark gpu-check wheel

run: $(READY)
	$(BIN)/python experiments/nott_kohn_sweep.py $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

test-quick: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

results: $(READY)
	$(BIN)/python experiments/ozone_search.py $(ARGS)
	$(BIN)/python experiments/ozone_noise.py $(ARGS)
	for name in $(STUDIES); do $(BIN)/python experiments/$$name.py --restart $(ARGS) || exit; done

wheel: $(READY)
	$(BIN)/python scripts/check_wheel.py

benchmark: $(READY)
	$(BIN)/python scripts/benchmark.py $(ARGS)

gpu-check: $(READY)
	$(BIN)/python scripts/gpu_check.py $(ARGS)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
