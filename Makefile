# Each target sets up what it needs in $(VENV). To choose the interpreter: make test PYTHON=python3.12
# ARGS goes to pytest or to the benchmark: make bench ARGS="small maximal --peers glmm"

VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile
RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name $(RECENT) 2>/dev/null && echo $$name && exit; done; echo python3)

.PHONY: demo test test-exhaustive lint docs bench check-gpu

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-test
	$(PYTEST) -m "not exhaustive" $(ARGS)

test-exhaustive: $(VENV)/.installed-test
	$(PYTEST) -m exhaustive $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site is built anew, and any warning, such as for a broken link, is an error.
docs: $(VENV)/.installed-docs
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs . build/site $(ARGS)
	@echo "Open build/site/index.html"

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.fit $(ARGS)

# Needs Linux and no GPU. The compiler has an environment of its own, so that the tests never load it.
check-gpu:
	@$(MAKE) --no-print-directory VENV=$(GPU_VENV) $(GPU_VENV)/.compiler
	$(GPU_VENV)/bin/python -m benchmarks.compile_gpu $(ARGS)

$(VENV)/.compiler: $(VENV)/.installed
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	@touch $@

$(BIN)/pip:
	@$(PYTHON) $(RECENT) 2>/dev/null || { \
		echo "jglmm needs Python 3.11 or newer, but '$(PYTHON) --version' says: $$($(PYTHON) --version 2>&1)"; \
		echo "Install a newer one, or name it: make $(MAKECMDGOALS) PYTHON=/path/to/python3.11"; \
		exit 1; } >&2
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
