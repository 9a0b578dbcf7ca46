PYTHON ?= python3
BIN := .venv/bin
# uv is used if it is there. `make UV=` uses pip all the same.
UV ?= $(shell command -v uv)
INSTALL := $(if $(UV),$(UV) pip install --python $(BIN)/python,$(BIN)/python -m pip install --no-compile)
# Installing compiles nothing, so Python must be free to keep what it compiles on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow lint specs bench faults

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[dev]'
	@touch $@

.venv/installed-without-tools: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	@touch $@

demo: $(or $(wildcard .venv/installed),.venv/installed-without-tools)
	$(BIN)/creditnotes demo

# Four processes even on two cores, as many tests spend their time waiting for a server.
test: install
	$(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: install
	$(BIN)/pytest --numprocesses 2 -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

specs: install
	$(BIN)/python -m tests.workers.web.api.specs

bench: install
	$(BIN)/python -m tests.bench.throughput
	$(BIN)/python -m tests.bench.processor
	$(BIN)/python -m tests.bench.latency
	$(BIN)/python -m tests.bench.scale_out
	$(BIN)/python -m tests.bench.footprint
	$(BIN)/python -m tests.bench.scale
	$(BIN)/python -m tests.bench.sync
	$(BIN)/python -m tests.bench.shapes

faults: install
	$(BIN)/python -m tests.faults.storm --messages 100000 --faults 200
	$(BIN)/python -m tests.faults.storm --messages 15000 --faults 30 --failovers
	$(BIN)/python -m tests.faults.billing_loop stripe
	$(BIN)/python -m tests.faults.billing_loop chargebee
	$(BIN)/python -m tests.faults.fuzz --seconds 120
	$(BIN)/python -m tests.faults.fuzz --seconds 60 --stored
