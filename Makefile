PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin

.PHONY: demo test lint versions install clean

demo: install
	$(BIN)/gridflock demo

test: install
	$(BIN)/pytest -n 2 --dist worksteal

versions:
	$(PYTHON) .ci/versions oldest
	$(NEWEST_PYTHON) .ci/versions newest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/gridflock compile
	touch $@

clean:
	rm -rf .venv build dist
