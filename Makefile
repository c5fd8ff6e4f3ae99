PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint benchmark

demo: $(VENV)/.base
	$(BIN)/daskpanel demo

test: $(VENV)/.test
	$(BIN)/daskpanel compile
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.test
	$(BIN)/python benchmarks/fund_size.py
	$(BIN)/python benchmarks/bank_scale.py
	$(BIN)/python benchmarks/clustered.py
	$(BIN)/python benchmarks/unit_fits.py
	$(BIN)/python benchmarks/overlap.py
	$(BIN)/python benchmarks/reading.py
	for part in funds billion banks intervals; do $(BIN)/python benchmarks/out_of_core.py $$part || exit; done

$(VENV)/.base: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "daskpanel needs Python 3.11 or later; set PYTHON=")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
