PYTHON ?= python3
BIN := .venv/bin
# Without npm, the tests that need these are skipped.
NODE_PACKAGES := $(if $(shell command -v npm),tests/node/node_modules/.package-lock.json)

.PHONY: run check test soak bench lint format

run: .venv/.run  ## Serve on 127.0.0.1:8000. More flags: make run ARGS="--port 9000"
	@$(BIN)/arbiter serve --first-key $(ARGS)

check: lint  ## The linters and the quick tests, up to the first failure
	$(BIN)/pytest -n 3 --maxschedchunk 2 -q -x -m "not slow and not long" --timeout 40

test: lint $(NODE_PACKAGES)  ## Every check
	$(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder -m "not long"
	$(BIN)/pytest -n 3 -m "not long" --debian-postgres tests/store tests/postgres

soak: .venv/.dev  ## The long fault schedule, and the tests of heavy loads
	$(BIN)/python -m tests.faults.soak $(ARGS)
	$(if $(ARGS),,$(BIN)/pytest -n 2 -m long)

bench: .venv/.dev  ## Arbiter beside its peers
	benchmarks/install-peers
	$(BIN)/python -m benchmarks $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

format: .venv/.dev $(NODE_PACKAGES)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(if $(NODE_PACKAGES),cd browser && ../tests/node/node_modules/.bin/biome check --write)
	$(if $(NODE_PACKAGES),tests/node/node_modules/.bin/tsc -p browser)

.venv/.run: pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Arbiter needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.txt -e .
	@touch $@

.venv/.dev: .venv/.run requirements-dev.txt
	$(BIN)/pip install --quiet -r requirements-dev.txt
	@touch $@

tests/node/node_modules/.package-lock.json: tests/node/package-lock.json
	cd tests/node && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
