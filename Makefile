PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: solve test test-studies lint validate benchmark

solve: $(VENV)/installed
	$(BIN)/fpsolver solve theta

# The test processes share the cores, so their idle threads must sleep and not spin.
test: $(VENV)/installed-test
	OMP_WAIT_POLICY=passive $(BIN)/python -m pytest -n 2 --dist worksteal

test-studies: $(VENV)/installed-test
	$(BIN)/python -m pytest -m studies

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Every table in docs/ and every picture in figures/, but for those of the benchmarks.
validate: $(VENV)/installed
	$(BIN)/python -m validation

benchmark: $(VENV)/installed-peers
	$(BIN)/python -m validation.benchmarks

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
