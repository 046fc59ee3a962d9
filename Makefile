# Each target makes what it needs: a virtual environment in .venv, and npm's packages in .tools.
PYTHON ?= python3
BIN := .venv/bin
NPM_PACKAGES := @micropython/micropython-webassembly-pyscript@1.29.0-6 rp2350js@2.0.1
WHOLE_CHIP_TESTS := tests/sim/whole_chip

.PHONY: demo test test-boards lint bench flash hil tools

demo: .venv/has-micropython
	$(BIN)/tinypmu demo $(ARGS)

test: .venv/has-dev tools
	$(BIN)/pytest -n auto --dist worksteal --ignore $(WHOLE_CHIP_TESTS) $(ARGS)

# Emulated boards run stock MicroPython: .uf2 files from micropython.org/download, which the environment names.
test-boards: .venv/has-dev tools
	@test -n "$$TINYPMU_PICO_IMAGE$$TINYPMU_PICO2_IMAGE$$TINYPMU_PICO_W_IMAGE" || \
	    { echo "set TINYPMU_PICO_IMAGE, TINYPMU_PICO2_IMAGE or TINYPMU_PICO_W_IMAGE to a MicroPython .uf2 file" >&2; exit 1; }
	$(BIN)/pytest -n auto --dist worksteal $(WHOLE_CHIP_TESTS) $(ARGS)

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
tools: $(if $(shell command -v npm),.tools/node_modules/rp2350js)

# In one command, since npm removes what a command does not name.
.tools/node_modules/rp2350js:
	npm install --silent --no-save --ignore-scripts --prefix .tools $(NPM_PACKAGES)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tinypmu needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
