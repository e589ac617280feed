# Every target sets up what it needs in .venv. Only Python 3.11 or newer is assumed.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-compose lint bench paper

demo: .venv/has-base
	$(BIN)/peakmesh demo

test: .venv/has-test
	$(BIN)/pytest -n 2 --ignore tests/compose

test-compose: .venv/has-test
	$(BIN)/pytest tests/compose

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
