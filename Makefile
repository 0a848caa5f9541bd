PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
PEERS ?= .venv-peers
PSID ?= ../shared/data/psid.csv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-versions test-lowest test-newest lint docs notebooks replicate bench

demo: $(VENV)/.demo
	$(BIN)/twoway-jax demo --real

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --dist loadfile

test-slow: $(VENV)/.test
	$(BIN)/pytest -q -m slow

test-versions: test-lowest test-newest

# uv can resolve to the lower bounds in pyproject.toml, which pip cannot. The test tools come at any version that fits.
test-lowest: $(VENV)/.versions
	$(BIN)/uv pip compile -q --resolution lowest-direct --no-deps --extra files pyproject.toml -o .venv-lowest.txt
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install -q --python .venv-lowest -c .venv-lowest.txt -e ".[test]"
	.venv-lowest/bin/pytest -q -n auto --dist loadfile $(TESTS)

test-newest: $(VENV)/.versions
	$(BIN)/uv venv -q --clear --python $(NEWEST_PYTHON) .venv-newest
	$(BIN)/uv pip install -q --python .venv-newest --upgrade -e ".[test]"
	.venv-newest/bin/pytest -q -n auto --dist loadfile $(TESTS)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.notebooks
	PSID="$(abspath $(PSID))" $(BIN)/python notebooks/run.py $(NOTEBOOK_FLAGS)

replicate: $(VENV)/.demo
	set -e; for family in logit probit ologit mlogit; do \
	  $(BIN)/twoway-jax run configs/$$family.toml $(if $(REPLICATIONS),--replications $(REPLICATIONS)); done
	$(BIN)/python replication/compare.py > results/beside-the-paper.md
	@if [ -f "$(PSID)" ]; then $(BIN)/twoway-jax run configs/psid.toml --data "$(PSID)"; \
	 else echo "Skipping the PSID: name its file with PSID=FILE."; fi

bench: $(VENV)/.files $(PEERS)/.ready
	$(BIN)/python -m benchmarks --peers $(PEERS)/bin/python --psid "$(PSID)" $(CASES)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

$(PEERS)/.ready: benchmarks/peers.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install -q -r $<
	touch $@
