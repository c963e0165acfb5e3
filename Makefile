PYTHON ?= python3
DATA ?= data
BIN := .venv/bin

.PHONY: demo paper test test-slow check install

demo: .venv/.demo  ## Train on handwritten digits with a master and four unequal workers
	$(BIN)/gc-master demo

paper: install  ## Regenerate the paper's experiments, from the data sets in DATA
	$(BIN)/python bench/paper.py --data "$(DATA)"

test: install  ## Run most tests, in under five minutes
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

test-slow: install  ## Run the rest
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

check: install  ## Style, types, import layers and stale stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	scripts/check-source
	scripts/make-stubs --check

install: .venv/.dev

.venv/.dev: .venv/.demo
	$(BIN)/pip install --quiet --editable '.[dev,report,text,images,lightning,tensorboard]'
	touch $@

.venv/.demo: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gradcode needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "Installing into .venv. PyTorch is large, so the first time takes some minutes."
	$(BIN)/pip install --quiet --editable .
	touch $@
