PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
BIN = $(VENV)/bin

# Without cached bytecode, every process that the tests start compiles JAX's source again.
unexport PYTHONDONTWRITEBYTECODE

# It never asks for a password, and fails where it may not install.
AS_ROOT = $(if $(filter 0,$(shell id -u)),,sudo -n)
APT_INSTALL = { $(AS_ROOT) apt-get update -qq; \
	$(AS_ROOT) env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $(1); } >/dev/null

.PHONY: demo demo-lowest test lint system-packages venv-package

demo: $(VENV)/.installed
	$(BIN)/ptsjax demo --out ptsjax-demo

# The demo with each dependency at its floor in pyproject.toml.
demo-lowest: | $(BIN)/pip
	$(BIN)/pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install -q --python $(LOWEST)/bin/python --resolution lowest-direct -e .
	$(LOWEST)/bin/ptsjax demo --out ptsjax-demo

# Files run in name order: by their number of tests, the slowest would come last and run alone.
test: venv-package
	@$(MAKE) --no-print-directory -j2 system-packages lint
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -q -rfEs

venv-package:
	@$(PYTHON) -c "import ensurepip" 2>/dev/null || $(call APT_INSTALL,python3-venv) || true

# What pip cannot give a fresh Debian machine. Elsewhere the tests go on without a browser.
system-packages: venv-package
	@command -v chromium >/dev/null || command -v chromium-browser >/dev/null \
		|| $(call APT_INSTALL,chromium fonts-dejavu-core) \
		|| echo "Chromium could not be installed, so the report's browser tests will skip."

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
