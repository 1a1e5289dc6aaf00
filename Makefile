PYTHON ?= python3
VENV ?= .venv
FILES ?= tests
BIN = $(VENV)/bin
CORE = $(wildcard $(addprefix src/stgp/solvers/native/,*.cc *.h))

.PHONY: demo docs test test-slow test-notebooks test-lower-bounds lint benchmark-env

demo: $(VENV)/.installed
	$(BIN)/stgp demo

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site

test: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not notebook" $(FILES)

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist worksteal -m slow --durations 15

test-notebooks: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 -m notebook

test-lower-bounds: .venv-lower/.installed-lower
	.venv-lower/bin/python -m pip install --quiet .
	.venv-lower/bin/python .ci/short_fit.py

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark-env: $(VENV)/.installed-benchmark

$(VENV)/.installed: pyproject.toml $(CORE)
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "stgp needs Python 3.11 or later: run make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv-lower/.installed-lower: pyproject.toml .ci/lower_bounds.py
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python .ci/lower_bounds.py > $(@D)/requirements.txt
	$(@D)/bin/python -m pip install --quiet --requirement $(@D)/requirements.txt
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
