PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
GENERIC_PROGRAMS = local_poly or one_step or ols or coef_quantiles or read

.PHONY: fuzz demo docs test test-generic lint benchmark

demo: $(VENV)/.base
	$(BIN)/daskpanel demo

docs: $(VENV)/.docs
	$(BIN)/python -m docs.build

test: $(VENV)/.test
	$(BIN)/daskpanel compile
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# As compiled for a processor without vector extensions, where the kernels take their portable paths.
test-generic: export NUMBA_CPU_NAME = generic
test-generic: $(VENV)/.test
	$(BIN)/pytest --numprocesses 2 tests/kernels tests/promises --ignore tests/kernels/test_cache.py \
		-k 'kernels or (test_a_program_gives and ($(GENERIC_PROGRAMS)))'

FUZZ ?= 50
fuzz: $(VENV)/.test
	DASKPANEL_FUZZ=$(FUZZ) NUMBA_BOUNDSCHECK=1 $(BIN)/pytest tests/fuzz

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
	$(BIN)/pip install --quiet polars-ols fereg hdfe-stream
	$(BIN)/python benchmarks/ragged.py
	$(BIN)/python benchmarks/fund_sample.py
	$(BIN)/python benchmarks/fixed_effects.py
	for part in peer large; do $(BIN)/python benchmarks/fixed_effects_files.py $$part || exit; done
	$(BIN)/python benchmarks/agreement.py
	$(BIN)/python benchmarks/shared_shocks.py
	$(BIN)/python benchmarks/luck.py
	$(BIN)/python benchmarks/first_call.py
	$(BIN)/python benchmarks/terms.py
	for part in speed scale size; do $(BIN)/python benchmarks/portfolios.py $$part || exit; done
	for part in funds billion banks intervals; do $(BIN)/python benchmarks/out_of_core.py $$part || exit; done

$(VENV)/.base: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "daskpanel needs Python 3.11 or later; set PYTHON=")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
