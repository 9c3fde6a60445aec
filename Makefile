# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With WHEEL=file, that is installed in place of this checkout.
INSTALL = $(BIN)/python -m pip install --quiet $(PIP_OPTIONS) $(if $(WHEEL),,--editable)
PACKAGE = $(or $(WHEEL),.)
COMPILERS = $(VENV)-compilers
ISOLATED = unshare -n $(if $(filter 0,$(shell id -u)),,--map-root-user)

PYTEST = pytest -n auto --maxprocesses 8 --dist worksteal
# The compilers' tests are few and the longest come first, so they are handed out one by one.
ONE_BY_ONE = --dist load --maxschedchunk 1

.PHONY: demo test test-slow test-all compilers test-accelerators lint docs benchmark

demo: $(VENV)/.installed
	$(BIN)/jaxsa demo --output demo.png --force

test: $(VENV)/.installed-test
	$(BIN)/$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-test $(VENV)/.installed-test-slow
	$(BIN)/$(PYTEST) -m slow

# Python 3.11 gets JAX 0.10, and 3.12 gets 0.12. Each has an environment of its own.
test-all:
	@set -e; older=$$(.ci/find-python 3.11); newer=$$(.ci/find-python 3.12); \
	export JAXSA_TEST_SAMPLE=; \
	$(MAKE) PYTHON="$$older" VENV=$(VENV)-3.11 test test-slow; \
	$(MAKE) PYTHON="$$newer" VENV=$(VENV)-3.12 test test-slow test-accelerators

# libtpu looks for a cloud metadata server, so the compilers have an environment of their own, and
# run with no network. Where that cannot be had, this ends the recipe that it begins.
SKIP_WITHOUT_COMPILERS = \
	if ! $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12))'; then \
	    echo "skipped: JAX 0.12 needs Python 3.12; give PYTHON=python3.12"; exit; \
	elif ! $(ISOLATED) true 2>/dev/null; then \
	    echo "skipped: \`$(ISOLATED)\` cannot make a network namespace here"; exit; \
	fi
INSTALL_COMPILERS = $(MAKE) $(COMPILERS)/.filled-tpu

compilers:
	@$(SKIP_WITHOUT_COMPILERS); $(INSTALL_COMPILERS)

test-accelerators:
	@$(SKIP_WITHOUT_COMPILERS); $(INSTALL_COMPILERS) && \
	JAX_PLATFORMS=cpu $(ISOLATED) $(COMPILERS)/bin/python -m $(PYTEST) $(ONE_BY_ONE) tests/accelerators

# The compilers' Python must never start with a network, so the pip of a second environment installs
# their packages.
FILL = $(COMPILERS)/installer/bin/python -m pip install --quiet $(PIP_OPTIONS) --ignore-installed \
	--no-warn-script-location --prefix $(COMPILERS)

$(COMPILERS)/.filled-gpu: pyproject.toml
	$(PYTHON) -m venv --clear --without-pip $(COMPILERS)
	$(PYTHON) -m venv $(COMPILERS)/installer
	$(FILL) $(if $(WHEEL),,--editable) "$(PACKAGE)[test,gpu-compiler]"
	touch $@

# Not every package index has libtpu, and the tests for GPUs do not need it.
$(COMPILERS)/.filled-tpu: $(COMPILERS)/.filled-gpu
	$(FILL) libtpu && touch $@ || echo "skipped: the tests for TPUs, as libtpu could not be installed"

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.installed-benchmarks
	$(BIN)/python -m benchmarks throughput

$(VENV)/.created: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/.installed: $(VENV)/.created
	$(INSTALL) "$(PACKAGE)"
	touch $@

$(VENV)/.installed-%: $(VENV)/.created
	$(INSTALL) "$(PACKAGE)[$*]"
	touch $@
