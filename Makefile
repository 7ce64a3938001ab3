PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
SAMPLES ?= $(BIN)/python
# `forest` needs scikit-survival, so CI runs it beside the other peers.
EXAMPLES = $(filter-out __init__ common forest truth_%,$(basename $(notdir $(wildcard examples/*.py))))

.PHONY: demo test test-all invariances lint docs site examples bench cuda device $(EXAMPLES)

demo: $(VENV)/.with-core
	$(BIN)/survjax explain veteran "Surv(time, status) ~ age + karno + strata(celltype)" --ties breslow --bootstrap 2000

test: $(VENV)/.with-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

# With the slow tests: float32, CUDA, several hosts, Monte Carlo, and others that compile much.
test-all: $(VENV)/.with-test
	$(BIN)/pytest -q -n 2 --dist worksteal

# Every entrance, on random studies with these seeds. Each takes some minutes.
STUDIES ?= 0:16
invariances: $(VENV)/.with-test
	SURVJAX_STUDIES=$(STUDIES) $(BIN)/pytest -q -n 2 --dist worksteal tests/invariance -k test_wide

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m tools.readability

# Runs every code sample and docstring example, and checks the output that the pages show.
docs: $(VENV)/.with-core
	$(SAMPLES) -m tools.run_samples

site: $(VENV)/.with-site
	$(BIN)/python -m mkdocs build --strict

examples: $(EXAMPLES)

$(EXAMPLES): $(VENV)/.with-core
	MPLBACKEND=Agg $(BIN)/python -m examples.$@ --quick

# Needs R; docs/performance.md lists the packages.
bench: $(VENV)/.with-bench
	$(BIN)/python -m bench

# Compiles for two GPUs without having one. The plugin gets an environment of its own.
cuda:
	$(MAKE) VENV=$(VENV)-cuda $(VENV)-cuda/.with-compiler
	JAX_PLATFORMS=cpu $(VENV)-cuda/bin/python -m bench.cuda $(ARGS)

# It installs nothing, so PYTHON must have JAX for the card. ARGS=--help lists the options.
device:
	$(PYTHON) -m bench.device $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".$(if $(filter core,$*),,[$*])"
	touch $@
