PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -c constraints.txt
# The tests start thousands of processes, which may not be allowed to write their own bytecode.
SOURCES := api calibrant core migrations services workers

.PHONY: install demo quick test lint docs reference pictures bench constraints

install: $(VENV)/.installed

demo: install
	$(BIN)/calibrant run services/calibrant_services/examples/flu

quick: lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal tests/core tests/workers/child tests/workers/runner \
		tests/services/scheduler tests/services/submission tests/services/views $(ARGS)

# Four at once suit two cores, since the tests of servers spend much of their time waiting.
test: lint
	$(BIN)/python -m tests.support.servers
	$(BIN)/python -m compileall -q -j 0 $(SOURCES) benchmarks tests/support
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-for-docs
	$(BIN)/zensical build --clean --strict

reference: install
	$(BIN)/python -m manual.reference

pictures: $(VENV)/.installed-for-tests
	$(BIN)/python -m manual.pictures

bench: $(VENV)/.installed-for-benchmarks
	$(BIN)/python -m benchmarks.fewest_runs $(if $(SHORT),--short)
	$(BIN)/python -m benchmarks.throughput $(if $(SHORT),--short)

constraints: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--all-extras pyproject.toml -o constraints.txt

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Calibrant needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt uv

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) -e .
	@touch $@

$(VENV)/.installed-for-docs: $(VENV)/.installed
	$(INSTALL) -e '.[docs]'
	@touch $@

$(VENV)/.installed-for-tests: $(VENV)/.installed
	$(INSTALL) -e '.[test]'
	@touch $@

$(VENV)/.installed-for-benchmarks: $(VENV)/.installed-for-tests
	$(INSTALL) -e '.[bench]'
	@touch $@
