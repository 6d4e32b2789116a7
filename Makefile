PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-compiled test-newest compile lint bench soak fuzz conformance compare clean

run: $(VENV)/.run
	@PATH="$(abspath $(BIN)):$$PATH" $(BIN)/namesieve serve -c examples/namesieve.toml $(ARGS)

# The sources as Python. The tests that compare the two builds need the compiled one too.
test: compile
	$(BIN)/pytest -q -n 4 $(ARGS)

# Python's debug allocator shows a use of freed memory.
test-compiled: compile
	PYTHONPATH=$(CURDIR)/build/compiled $(BIN)/namesieve --version | grep compiled
	PYTHONMALLOC=debug PYTHONPATH=$(CURDIR)/build/compiled $(BIN)/pytest -q -n 4 $(ARGS)

# The sources as Python, on the newest one that is installed. Nothing is compiled for it.
test-newest:
	python=$$($(PYTHON) .ci/newest_python.py) && \
	venv=build/$$("$$python" -V | tr ' ' -) && \
	$(MAKE) PYTHON="$$python" VENV=$$venv $$venv/.dev && \
	$$venv/bin/python -m compileall -q src && \
	$$venv/bin/pytest -q -n 4 --ignore tests/compiled $(ARGS)

# Bytecode too, as an install does: without it, each start of the program translates the sources.
compile: $(VENV)/.dev
	$(BIN)/python setup.py --quiet build --build-lib build/compiled
	$(BIN)/python -m compileall -q build/compiled src

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports

bench: compile
	$(BIN)/python -m bench $(ARGS)
ifndef ARGS
	$(BIN)/python -m bench.earnings
	$(BIN)/python -m bench.resolving
	$(BIN)/python -m bench.cold
	$(BIN)/python -m bench.links
	$(BIN)/python -m bench.lists
	$(BIN)/python -m bench.compiling
	$(BIN)/python -m bench.querylog
	$(BIN)/python -m bench.wear
	$(BIN)/python -m bench.fleet
	$(BIN)/python -m bench.followers
	$(BIN)/python -m bench.rest
endif

soak: compile
	$(BIN)/python -m bench.soak $(ARGS)

fuzz: $(VENV)/.dev
	$(BIN)/pip install --quiet --disable-pip-version-check atheris
	fuzz/run $(ARGS)

conformance: $(VENV)/.run
	$(if $(SCENARIOS),,$(error give a folder of .rpl files, as in SCENARIOS=deckard/sets/resolver))
	PATH="$(abspath $(BIN)):$$PATH:/usr/sbin" unshare -r $(BIN)/python -m conformance $(ARGS) $(SCENARIOS)

compare: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH:/usr/sbin" unshare -r $(BIN)/python -m conformance.compare $(ARGS)

clean:
	rm -rf $(VENV) build dist

include release/dist.mk

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	@touch $@ $(VENV)/.run
