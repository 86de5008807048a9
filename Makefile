PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
LOWEST := build/lowest
ERRORS_ONLY := --quiet --quiet --disable-pip-version-check
WORKERS ?= 2

.PHONY: setup demo test lint lowest

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	@echo "Installing into .venv. This takes a few minutes."
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip install $(ERRORS_ONLY) --constraint constraints.txt --editable '.[dev]'
	@touch $@

demo: $(READY)
	$(BIN)/dpqr demo

# The tests of a file may share a deployment, so they stay with one worker. The slow deployment tests start first.
test: export OMP_NUM_THREADS = 1
test: export OPENBLAS_NUM_THREADS = 1
test: $(READY)
	$(BIN)/pytest --quiet --numprocesses $(WORKERS) --dist loadfile --no-loadscope-reorder

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Installs each dependency at the lower bound in pyproject.toml, and runs the main job on it, with inference.
# On Linux the oldest torch is a CUDA build, which takes about 3 GB to download.
lowest: $(LOWEST)/ready
	$(LOWEST)/bin/pytest -m "" tests/test_main_job.py tests/test_stored.py tests/test_torch.py tests/tables

$(LOWEST)/ready: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	sed -nE '/^dependencies/,/^]/ s/^ *"([A-Za-z0-9_-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/pip install $(ERRORS_ONLY) --constraint $(LOWEST)/bounds.txt --editable . hypothesis polars pytest xlsxwriter
	touch $@
