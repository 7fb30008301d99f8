PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EDGE_NODE := tests/support/edge_node

.PHONY: demo test test-lowest lint format

demo: $(VENV)/.run
	$(BIN)/selftune demo $(ARGS)

test: $(VENV)/.develop $(if $(shell command -v npm),$(EDGE_NODE)/node_modules)
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto $(ARGS)

# The tests, on the oldest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	build/lowest/bin/pip install --quiet --constraint tests/deploy/lowest-versions.txt --editable '.[fast,sparkplug,test]'
	OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/kernels build/lowest/bin/python -m pytest -n auto $(ARGS)

lint: $(VENV)/.develop
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec deploy/compose/compose.yaml
	$(BIN)/kubernetes-validate --strict --kubernetes-version 1.30 deploy/kubernetes/selftune.yaml

format: $(VENV)/.develop
	$(BIN)/ruff check --fix
	$(BIN)/ruff format

# Where this fails, the tests that need it skip.
$(EDGE_NODE)/node_modules: $(EDGE_NODE)/package-lock.json
	-cd $(EDGE_NODE) && npm ci --silent --no-audit --no-fund

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.develop: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[fast,sparkplug,test,lint]'
	touch $@ $(VENV)/.run
