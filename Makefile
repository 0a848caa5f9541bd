PYTHON ?= python3
# The newest JAX needs a newer Python than the package does. Where none runs, micromamba installs one.
NEWEST_PYTHON ?= $(shell python3.13 -c '' 2>/dev/null && echo python3.13 || echo .venv-python/bin/python)
VENV ?= .venv
PEERS ?= .venv-peers
PSID ?= ../shared/data/psid.csv
DEVICE ?= cpu
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-versions test-lowest test-newest test-newest-sample newest-venv
.PHONY: lint docs compatibility notebooks replicate evidence bench bench-twowaypanel

demo: $(VENV)/.demo
	$(BIN)/twoway-jax demo --real

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --dist loadfile

test-slow: $(VENV)/.test
	$(BIN)/pytest -q -n auto --dist worksteal -m slow

test-versions: test-lowest test-newest

# uv can resolve to the lower bounds in pyproject.toml, which pip cannot. The test tools come at any version that fits.
test-lowest: $(VENV)/.versions
	$(BIN)/uv pip compile -q --resolution lowest-direct --no-deps --extra files pyproject.toml -o .venv-lowest.txt
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install -q --python .venv-lowest -c .venv-lowest.txt -e ".[test]"
	.venv-lowest/bin/pytest -q -n auto --dist loadfile $(TESTS)

test-newest: newest-venv
	.venv-newest/bin/python -m pip install -q --no-compile -e ".[test]"
	.venv-newest/bin/pytest -q -n auto --dist loadfile $(TESTS)

# What leans on JAX's inner workings, and one analysis from a file to its summary.
test-newest-sample: newest-venv
	.venv-newest/bin/pytest -q -n auto tests/runtime/test_cache.py tests/runtime/test_fallback.py \
	  tests/runtime/test_processes.py tests/api/test_small_shapes.py -k "not small_shapes or mle"

newest-venv: $(filter .venv-python/bin/python,$(NEWEST_PYTHON))
	$(NEWEST_PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install -q --no-compile -e . pytest pytest-xdist statsmodels

.venv-python/bin/python:
	@command -v micromamba >/dev/null || { echo "Install Python 3.13 or micromamba, or set NEWEST_PYTHON=."; exit 1; }
	micromamba create -q -y -p "$(CURDIR)/.venv-python" -c conda-forge python=3.13

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# The page ends with the table that the code reads.
compatibility: $(VENV)/.test
	sed -i.old '/^| /d' docs/compatibility.md && rm docs/compatibility.md.old
	$(BIN)/python -c "from twoway_jax.compatibility.refusals import as_markdown; print(as_markdown(), end='')" >> docs/compatibility.md

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py $(NOTEBOOK_FLAGS)

# Studies resume from results/. The page takes its times from the latest `make bench`.
evidence: replicate $(VENV)/.docs
	set -e; for config in $(filter-out $(patsubst %,configs/%.toml,logit probit ologit mlogit psid),$(wildcard configs/*.toml)); do \
	  $(BIN)/twoway-jax run $$config; done
	$(BIN)/python replication/evidence.py

replicate: $(VENV)/.demo
	set -e; for family in logit probit ologit mlogit; do \
	  $(BIN)/twoway-jax run configs/$$family.toml $(if $(REPLICATIONS),--replications $(REPLICATIONS)); done
	$(BIN)/python replication/compare.py > results/beside-the-paper.md
	@if [ -f "$(PSID)" ]; then $(BIN)/twoway-jax run configs/psid.toml --data "$(PSID)"; \
	 else echo "Skipping the PSID: name its file with PSID=FILE."; fi

# R's peers come from Rscript on PATH, or from RSCRIPT=FILE. DEVICE=gpu needs JAX's build for the GPU in $(VENV).
bench: $(VENV)/.files
	$(BIN)/python -m benchmarks --device $(DEVICE) --data "$(dir $(PSID))" $(CASES)

bench-twowaypanel: $(VENV)/.demo $(PEERS)/.ready
	$(BIN)/python -m benchmarks --peers $(PEERS)/bin/python twowaypanel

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
