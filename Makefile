PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
BIN = $(VENV)/bin

# Without cached bytecode, every process that the tests start compiles JAX's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demo-lowest test lint

demo: $(VENV)/.installed
	$(BIN)/ptsjax demo --out ptsjax-demo

# The demo with each dependency at its floor in pyproject.toml.
demo-lowest: | $(BIN)/pip
	$(BIN)/pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install -q --python $(LOWEST)/bin/python --resolution lowest-direct -e .
	$(LOWEST)/bin/ptsjax demo --out ptsjax-demo

test: lint
	$(BIN)/pytest -n 2 --dist loadfile -q

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

# uv saves minutes here, but it does not read pip's settings, so pip stands behind it.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q uv
	$(BIN)/uv pip install -q --python $(BIN)/python -e ".[dev]" || $(BIN)/pip install -q -e ".[dev]"
	touch $@ $(VENV)/.installed
