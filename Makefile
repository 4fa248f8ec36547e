PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
STUDIES := published_tables weights_and_spending events_saved consonance_map idea_to_repair trials

.PHONY: example test lint properties-long seeds studies accuracy benchmark

example: $(VENV)/installed
	$(BIN)/wpgsd-lab analyze studies/data/zhao.toml studies/data/zhao.csv

test: $(VENV)/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

properties-long: $(VENV)/installed-dev
	PROFILE=long OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto properties

seeds: $(VENV)/installed
	$(BIN)/python -m properties.seeds

studies: $(VENV)/installed
	for study in $(STUDIES); do $(BIN)/python -m studies.$$study || exit; done

accuracy benchmark: $(VENV)/installed
	$(BIN)/python -m studies.$@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[all,dev]'
	touch $@ $(VENV)/installed
