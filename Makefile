PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test paper accuracy benchmark

demo: .venv/core
	$(BIN)/python -m scripts.demo

paper: .venv/core
	$(BIN)/python -m scripts.paper

accuracy: .venv/dev
	$(BIN)/python -m scripts.accuracy
	$(BIN)/python -m scripts.sb3_accuracy

benchmark: .venv/dev
	for name in methods answers files training; do $(BIN)/python -m scripts.benchmarks.$$name || exit; done

test: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadfile

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/core
