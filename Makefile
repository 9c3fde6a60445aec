# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With WHEEL=file, that is installed in place of this checkout.
INSTALL = $(BIN)/python -m pip install --quiet $(if $(WHEEL),,--editable)
PACKAGE = $(or $(WHEEL),.)
COMPILERS = $(VENV)-compilers
ISOLATED = unshare -n $(if $(filter 0,$(shell id -u)),,--map-root-user)

.PHONY: demo test test-slow compilers test-accelerators lint docs benchmark

demo: $(VENV)/.installed
	$(BIN)/jaxsa demo --output demo.png --force

test: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -m "not slow"

test-slow: $(VENV)/.installed-test $(VENV)/.installed-test-slow
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -m slow

# libtpu looks for a cloud metadata server, so the compilers have an environment of their own, and
# run with no network.
compilers:
	@if ! $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12))'; then \
	    echo "skipped: JAX 0.12 needs Python 3.12; give PYTHON=python3.12"; \
	elif ! $(ISOLATED) true 2>/dev/null; then \
	    echo "skipped: \`$(ISOLATED)\` cannot make a network namespace here"; \
	else \
	    $(MAKE) VENV=$(COMPILERS) $(COMPILERS)/.installed-test $(COMPILERS)/.installed-compilers; \
	fi

test-accelerators: compilers
	@if [ -f $(COMPILERS)/.installed-compilers ]; then \
	    JAX_PLATFORMS=cpu $(ISOLATED) $(COMPILERS)/bin/pytest -n auto --maxprocesses 8 \
	        --dist worksteal tests/accelerators; \
	fi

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
