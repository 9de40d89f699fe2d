PYTHON ?= python3
VENV ?= .venv
SITE ?= site
BIN = $(VENV)/bin
INSTALL = $(BIN)/uv pip install --quiet
#: These also run on the lowest versions that pyproject.toml declares.
LOWEST_TESTS = tests/core tests/cli/test_options.py tests/models/test_model_file.py tests/test_gallery.py \
	-k "not (forked or switched_off)"

# The tests start Python hundreds of times, which is slow without cached bytecode.
export PYTHONDONTWRITEBYTECODE =

.PHONY: demo test lint docs compiled bounds-checked lowest

demo: $(VENV)/.installed
	$(BIN)/mdpsolve solve models/three_points.toml

test: $(VENV)/.installed-test
	$(MAKE) --no-print-directory -j 2 bounds-checked lint compiled lowest docs
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not kernels"

compiled: $(VENV)/.installed-test
	$(BIN)/mdpsolve compile

bounds-checked: $(VENV)/.installed-test
	cache=$$(mktemp -d) && NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$$cache \
		$(BIN)/pytest -q -m kernels; status=$$?; rm -rf $$cache; exit $$status

lowest: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(INSTALL) --python $(VENV)/lowest --resolution lowest-direct -e .
	$(INSTALL) --python $(VENV)/lowest pytest hypothesis pandas
	NUMBA_CACHE_DIR=$(VENV)/lowest/kernels $(VENV)/lowest/bin/pytest -q $(LOWEST_TESTS)

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-test
	$(BIN)/mkdocs build --strict --site-dir $(SITE)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/uv
	$(INSTALL) --python $(VENV) -e ".[test,docs]"
	touch $@
