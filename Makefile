PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install
RECORDS := data/policies data/annuitants data/pool

.PHONY: run ui lint quick test pytest

run: .venv/installed $(RECORDS)
	$(BIN)/tafelwerk run

ui: .venv/installed $(RECORDS)
	$(BIN)/tafelwerk ui

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

quick: lint
	$(BIN)/pytest -n 2 -q -m "not slow and not public_data"

test: lint pytest

pytest: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable ".[dev]"
	touch $@ .venv/installed

# The examples' records are simulated, so they are not tracked.
data/policies: | .venv/installed
	$(BIN)/tafelwerk init . --example company

data/annuitants: | .venv/installed
	$(BIN)/tafelwerk init . --example annuities

data/pool: | .venv/installed
	$(BIN)/tafelwerk init . --example pool
