# Each target makes what it needs: a virtual environment in .venv, and the ulab runtime in .tools.
PYTHON ?= python3
BIN := .venv/bin
ULAB := .tools/node_modules/@micropython/micropython-webassembly-pyscript

.PHONY: demo test lint bench flash hil tools

demo: .venv/has-micropython
	$(BIN)/tinypmu demo $(ARGS)

test: .venv/has-dev tools
	$(BIN)/pytest -n auto --dist worksteal $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/has-dev tools
	$(BIN)/tinypmu bench $(ARGS)

flash hil: .venv/has-micropython
	$(BIN)/tinypmu $@ $(PORT) $(ARGS)

# Without npm, the tests that need ulab are skipped.
tools: $(if $(shell command -v npm),$(ULAB))

$(ULAB):
	npm install --silent --no-save --prefix .tools @micropython/micropython-webassembly-pyscript@1.29.0-6

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tinypmu needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
