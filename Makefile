# Every target sets up what it needs in .venv. Only Python 3.11 or newer is assumed.
PYTHON ?= python3
NEWEST_PYTHON ?= python3.14
NEWEST_TESTS ?= --ignore tests/compose
BIN := .venv/bin

.PHONY: demo test test-compose test-lowest test-newest lint bench paper

demo: .venv/has-base
	$(BIN)/peakmesh demo

test: .venv/has-test
	$(BIN)/pytest -n 2 --ignore tests/compose

test-compose: .venv/has-test
	$(BIN)/pytest tests/compose

# A plan, and the tests of the drivers that poll, on the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv/lowest
	sed -nE '/^dependencies/,/^]/s/^ *"([a-z0-9-]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml \
		>.venv/lowest/constraints.txt
	.venv/lowest/bin/pip install --quiet --disable-pip-version-check \
		--constraint .venv/lowest/constraints.txt . pytest pytest-timeout pysunspec2
	.venv/lowest/bin/peakmesh run examples/street-8.toml --out .venv/lowest/plan
	.venv/lowest/bin/pytest tests/agent/devices/test_http.py tests/agent/devices/test_modbus.py \
		tests/testbed/commands/test_probe.py

test-newest:
	$(NEWEST_PYTHON) -m venv --clear .venv/newest
	.venv/newest/bin/pip install --quiet --disable-pip-version-check --editable '.[test]'
	.venv/newest/bin/pytest -n 2 $(NEWEST_TESTS)

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

bench: .venv/has-bench
	$(BIN)/python -m benchmarks

paper: .venv/has-bench
	$(BIN)/python -m benchmarks.paper

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@ .venv/has-base
