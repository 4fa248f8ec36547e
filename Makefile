PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := build/oldest
PYTEST := pytest -q --numprocesses auto --maxprocesses 4
STUDIES := published_tables weights_and_spending events_saved consonance_map idea_to_repair trials \
	procedure_against_wpgsd prevalence_and_timing dropping_arms

.PHONY: example test test-oldest lint docs properties-long seeds studies accuracy benchmark

example: $(VENV)/installed
	$(BIN)/wpgsd-lab analyze studies/data/zhao.toml studies/data/zhao.csv

test: $(VENV)/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/$(PYTEST)

# Every dependency at the lowest version that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $(OLDEST)/lowest.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/lowest.txt --editable '.[all,test]'
	OPENBLAS_NUM_THREADS=1 $(OLDEST)/bin/$(PYTEST)

docs: $(VENV)/installed-docs
	$(BIN)/python -m docs.site.build

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

properties-long: $(VENV)/installed-dev
	PROFILE=long OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto properties

seeds: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m properties.seeds $(ARGS)

studies: $(VENV)/installed
	for study in $(STUDIES); do $(BIN)/python -m studies.$$study || exit; done

accuracy benchmark: $(VENV)/installed
	$(BIN)/python -m studies.$@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/installed

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[all,test,dev]'
	touch $@ $(VENV)/installed
