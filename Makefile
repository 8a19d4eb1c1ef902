# Needs only Python 3.11 or later, and make.
PYTHON ?= python3
BIN = .venv/bin

# The tests start many processes, and each would compile all its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint install lock

demo: install
	$(BIN)/vigpipe demo

test: install
	$(BIN)/pytest -n 2 --dist loadgroup --no-loadscope-reorder

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed

.venv/installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --requirement requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@

lock:
	$(BIN)/uv pip compile pyproject.toml --extra all --group dev --universal --python-version 3.11 \
		--no-header --no-annotate --output-file requirements.lock
