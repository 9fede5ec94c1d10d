PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
LOWEST := $(VENV)/lowest
PRINT_FLOORS := import tomllib; \
	needs = tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]; \
	print(*(need.split(",")[0].replace(">=", "==") for need in needs), sep="\n")

.PHONY: demo test test-lowest benchmark docs

demo: $(VENV)/.package
	$(BIN)/torch-omni demo

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	WANDB_MODE=offline WANDB_ERROR_REPORTING=false $(BIN)/pytest -q -n 2

# Not part of CI. Each dependency is installed at the floor that pyproject.toml declares.
test-lowest: | $(BIN)/python
	$(BIN)/python -m venv --clear $(LOWEST)
	$(BIN)/python -c '$(PRINT_FLOORS)' > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/floors.txt --editable ".[dev]"
	WANDB_MODE=offline WANDB_ERROR_REPORTING=false $(LOWEST)/bin/pytest -q -n 2

benchmark: $(VENV)/.benchmark
	$(BIN)/python scripts/benchmark.py $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a few minutes."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.benchmark $(VENV)/.docs: $(VENV)/.%: $(VENV)/.package
	$(INSTALL) --editable ".[$*]"
	@touch $@
