BIN := .venv/bin

.PHONY: demo test lint setup wire lock

demo: setup
	@$(BIN)/gec demo --dir build/demo

test: setup
	$(BIN)/pytest

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/python scripts/generate_wire.py --check

setup:
	@bash scripts/setup.sh

# After a change to proto/.
wire: setup
	$(BIN)/python scripts/generate_wire.py

# After a change to the dependencies in pyproject.toml. Needs uv.
LOCK := uv pip compile --quiet --universal --python-version 3.11 --generate-hashes --no-header --no-annotate
lock:
	$(LOCK) pyproject.toml --extra appliance --group build --group dev -o requirements/dev.txt
	$(LOCK) --group build --constraint requirements/dev.txt -o requirements/build.txt
