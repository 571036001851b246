PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)/lowest
TESTS ?= -n 2 --dist worksteal

.PHONY: solve test test-lowest test-studies lint validate benchmark gallery

solve: $(VENV)/installed
	$(BIN)/fpsolver solve theta

# The test processes share the cores, so their idle threads must sleep and not spin.
test: $(VENV)/installed-test
	OMP_WAIT_POLICY=passive $(BIN)/python -m pytest $(TESTS)

# The same tests, with each lower bound in pyproject.toml taken as the exact version.
test-lowest: $(LOWEST)/pinned
	OMP_WAIT_POLICY=passive $(LOWEST)/bin/python -m pytest $(TESTS)

test-studies: $(VENV)/installed-test
	OMP_WAIT_POLICY=passive $(BIN)/python -m pytest -m studies $(TESTS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Every table in docs/ and every picture in figures/, but for those of the benchmarks and the gallery.
validate: $(VENV)/installed
	$(BIN)/python -m validation

gallery: $(VENV)/installed
	$(BIN)/python -m figures.gallery

benchmark: $(VENV)/installed-peers
	$(BIN)/python -m validation.benchmarks

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(LOWEST)/pinned: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -c 'import tomllib; project = tomllib.load(open("$<", "rb"))["project"]; \
		needs = sum(project["optional-dependencies"].values(), project["dependencies"]); \
		print(*(need.replace(">=", "==") for need in needs if ">=" in need), sep="\n")' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --requirement $(LOWEST)/pins.txt --editable ".[test]"
	touch $@
