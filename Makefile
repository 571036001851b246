PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)/lowest
NEWEST = $(VENV)/newest
NEWEST_PYTHON ?= $(shell $(PYTHON) .ci/newest_python.py)
TESTS ?= -n 2 --dist worksteal
# Each kind of model, each example, and each way of running, saving and drawing them.
TOUR = each_kind or each_example or test_cli or test_runs or test_plots or test_passage or test_threads \
	or test_limits or test_folders or test_constraints or depend_on_the_workers or worker_stopped_midway

.PHONY: solve test test-lowest test-newest test-newest-quick test-studies lint validate benchmark gallery

solve: $(VENV)/installed
	$(BIN)/fpsolver solve theta

test: $(VENV)/installed-test
	$(BIN)/python -m pytest $(TESTS)

# The same tests, with each lower bound in pyproject.toml taken as the exact version.
test-lowest: $(LOWEST)/pinned
	$(LOWEST)/bin/python -m pytest $(TESTS)

# The same tests, on the newest Python at hand with the newest release of each dependency.
test-newest:
	@python="$(NEWEST_PYTHON)"; \
	if [ -z "$$python" ]; then \
		echo "No Python newer than $$($(PYTHON) --version) was found, so test-newest ran nothing."; \
		echo "Name one with NEWEST_PYTHON=..."; \
	else \
		"$$python" -m venv --clear $(NEWEST) && \
		$(NEWEST)/bin/python -m pip install --quiet --editable ".[test]" && \
		$(NEWEST)/bin/python --version && \
		$(NEWEST)/bin/python -m pytest $(TESTS); \
	fi

test-newest-quick:
	$(MAKE) test-newest TESTS='$(TESTS) -m "" -k "$(TOUR)"'

test-studies: $(VENV)/installed-test
	$(BIN)/python -m pytest -m studies $(TESTS)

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
