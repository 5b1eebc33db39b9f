PYTHON ?= python3
BIN := .venv/bin
CYTHON := $(shell find core plugins -name '*.pyx' -o -name '*.pxd')

.PHONY: build demo lint test check-install simulation clean

build: .extensions-digest

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[all,dev]'
	touch $@ .extensions-digest

.extensions-digest: .venv/installed setup.py $(CYTHON)
	$(BIN)/python setup.py --quiet build_ext --inplace

lint: build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile

check-install: build
	CI=1 $(BIN)/pytest -q tests/install/check_install.py

simulation: build
	$(BIN)/python -m tests.simulation --seeds 10000

demo: build
	$(BIN)/python examples/demo.py

clean:
	rm -rf .venv build dist .extensions-digest
	find core plugins -name '*.so' -delete
