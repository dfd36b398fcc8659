PYTHON ?= python3
BIN := .venv/bin
# Idle BLAS threads spin, and memory that is given back is soon faulted in again. Both slow parallel tests.
THRIFT := OPENBLAS_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=1000000000

.PHONY: demo test lint benchmark

demo: .venv/installed-base
	$(BIN)/geonorm demo -o demo-output --overwrite

test: .venv/installed-test $(BIN)/helm
	$(THRIFT) $(BIN)/pytest -n 3 --dist loadfile

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/helm: | $(BIN)/pip
	$(BIN)/python .ci/install_helm.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed-base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
