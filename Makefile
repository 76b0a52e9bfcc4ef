PYTHON ?= python3
BIN := .venv/bin
# d3rlpy pins Gymnasium, so it is installed apart, with the few libraries that only it needs.
D3RLPY := d3rlpy==2.8.1 structlog colorama dataclasses-json marshmallow typing_inspect mypy_extensions gym gym_notices tqdm

.PHONY: demo test lint unit floors docs examples paper accuracy benchmark

demo: .venv/core
	$(BIN)/python -m scripts.demo

paper: .venv/core
	$(BIN)/python -m scripts.paper

docs: .venv/docs
	$(BIN)/zensical build --strict

examples: .venv/dev
	$(BIN)/pip install --quiet --no-deps --target .venv/d3rlpy $(D3RLPY)
	PYTHONPATH=$(CURDIR)/.venv/d3rlpy $(BIN)/python -m scripts.manual

accuracy: .venv/dev
	$(BIN)/pip install --quiet icu-sepsis doubleml econml minigrid "gymnasium[mujoco,box2d]"
	for name in "accuracy 2000" "tables 2000" "customers 1000" "random_worlds 1000" "plants 1000" "coverage 1000 100" hidden_state better monitoring control sb3_accuracy "best_model cartpole 104 105 106" "best_model lander 104 105 106" "best_model pendulum 104 105 106" "best_model images 104"; do $(BIN)/python -m scripts.$$name || exit; done

benchmark: .venv/dev
	$(BIN)/pip install --quiet jax rlax
	taskset -c 0 $(BIN)/python -m scripts.benchmarks.agent
	for name in methods convergence prediction answers files large_tables networks training; do $(BIN)/python -m scripts.benchmarks.$$name || exit; done

test: .venv/dev
	$(MAKE) --jobs 2 --no-print-directory lint unit

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

unit: .venv/dev
	$(BIN)/pytest -n 2 --dist loadfile

floors:
	$(PYTHON) -m venv .venv-floors
	$(PYTHON) scripts/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/pip install --quiet --constraint .venv-floors/floors.txt --editable ".[dev]"
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-floors/numba .venv-floors/bin/pytest -n 2 --dist loadfile

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Compiling every module of every library would take longer than the rest of the install.
.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/core

.venv/docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@ .venv/core
