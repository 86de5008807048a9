PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
LOWEST := build/lowest

.PHONY: setup demo test lint lowest

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/dpqr demo

test: $(READY)
	$(BIN)/pytest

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
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/bounds.txt --editable . hypothesis polars pytest xlsxwriter
	touch $@
