PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs browser bench floors

demo: .venv/product
	$(BIN)/bctx demo

test: .venv/tools
	$(BIN)/pytest -n 2

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Runs the manual's examples, and writes their output and pictures into it. PAGES=docs/forest.md picks pages.
docs: .venv/tools
	$(BIN)/python docs/build.py $(PAGES)

# The layout of reports, in each browser that is installed. `.venv/bin/playwright install` fetches all three.
browser: .venv/tools
	$(BIN)/python -m pip install --quiet --editable ".[browser]"
	$(BIN)/pytest tests/browser/layout.py

bench: .venv/tools
	cd asv_benchmarks && ../$(BIN)/asv machine --yes >/dev/null
	cd asv_benchmarks && OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 ../$(BIN)/asv run --python=same --show-stderr $(ASV)

# The tests, with each direct dependency at its lowest allowed version.
floors: .venv/tools
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/floors
	$(BIN)/uv pip install --quiet --python .venv/floors --resolution lowest-direct --editable ".[dev]"
	NUMBA_CACHE_DIR=.venv/floors/cache .venv/floors/bin/pytest -n 2

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/product
