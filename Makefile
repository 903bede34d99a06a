PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
PYTEST := -m pytest -n auto --maxprocesses 4 --dist loadfile --durations 5

.PHONY: demo test test-slow lint docs figures bench lowest

.venv/ready: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: .venv/ready
	$(BIN)/ipsjax demo

test: .venv/ready
	$(BIN)/python $(PYTEST) -m 'not slow'

test-slow: .venv/ready
	$(BIN)/python $(PYTEST) -m slow

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in site/index.html. A broken link or a faulty docstring fails it.
docs: .venv/ready
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

# The tutorials' pictures, from their own code.
figures: .venv/ready
	$(BIN)/python experiments/tutorials.py

bench: .venv/ready
	$(BIN)/python -m pip install --quiet --editable '.[bench,peers]'
	$(BIN)/ipsjax bench
	$(BIN)/python experiments/eager.py
	$(BIN)/python experiments/benchmark.py

# The tests again, on the oldest release of each dependency that pyproject.toml admits.
lowest: .venv/ready
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable '.[dev]'
	.venv-lowest/bin/python $(PYTEST)
