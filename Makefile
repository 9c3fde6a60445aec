# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With WHEEL=file, that is installed in place of this checkout.
INSTALL = $(BIN)/python -m pip install --quiet $(if $(WHEEL),,--editable)
PACKAGE = $(or $(WHEEL),.)

.PHONY: demo test test-slow lint docs benchmark

demo: $(VENV)/.installed
	$(BIN)/jaxsa demo --output demo.png --force

test: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -m "not slow"

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -m slow

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.installed-benchmarks
	$(BIN)/python -m benchmarks throughput

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "$(PACKAGE)"
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(INSTALL) "$(PACKAGE)[$*]"
	touch $@
