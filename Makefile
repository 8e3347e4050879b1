BIN := .venv/bin
# The number of processes that run the tests.
WORKERS := 4

.PHONY: demo test test-faults test-install soak fuzz mutate bench bench-scale bench-archive bench-audit bench-attest bench-neighbours image test-image test-container lint setup wire surface lock

demo: setup
	@$(BIN)/gec demo --dir build/demo

test:
	@bash scripts/setup.sh tests
	TMPDIR="$$(bash scripts/test_folder.sh)" $(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile \
		--override-ini tmp_path_retention_count=1 --ignore tests/faults

test-faults:
	@bash scripts/setup.sh tests
	TMPDIR="$$(bash scripts/test_folder.sh)" $(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile \
		--override-ini tmp_path_retention_count=1 tests/faults

test-install: setup
	$(BIN)/pytest tests/install --timeout 1200

soak:
	@bash scripts/setup.sh tests
	$(BIN)/python -m tests.soak

FUZZ_SECONDS := 120
fuzz: setup
	$(BIN)/pip install --quiet --require-hashes --upgrade --target build/atheris -r requirements/fuzz.txt
	PYTHONPATH=build/atheris $(BIN)/python -m tests.fuzz build/fuzz $(FUZZ_SECONDS)

mutate:
	@bash scripts/setup.sh tests
	rm -rf build/checks
	TMPDIR="$$(bash scripts/test_folder.sh)" $(BIN)/python -m tests.mutation build/checks --workers $(WORKERS)

bench: setup
	@$(BIN)/python -m tests.bench.compare build/bench

bench-scale: setup
	$(BIN)/python -m tests.bench.scale 100000

bench-archive: setup
	$(BIN)/python -m tests.bench.archive 1000000

bench-audit: setup
	$(BIN)/python -m tests.bench.audit

bench-attest: setup
	$(BIN)/python -m tests.bench.attest

bench-neighbours: setup
	$(BIN)/python -m tests.bench.neighbours

# Options go in IMAGE_OPTIONS; --help lists them.
image:
	@bash scripts/setup.sh build
	$(BIN)/python -m image $(IMAGE_OPTIONS)

test-image:
	@bash scripts/setup.sh boot
	$(BIN)/pytest tests/image tests/interop/test_sigstore.py --timeout 1200 --durations 0 --durations-min 5

# Needs root, and takes several minutes.
test-container:
	@bash scripts/setup.sh container
	$(BIN)/pytest tests/container --timeout 1800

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

# After an addition to the public surface. It refuses to store a break.
surface: setup
	$(BIN)/buf breaking --against tests/released/wire.binpb
	$(BIN)/buf build --exclude-source-info --output tests/released/wire.binpb
	$(BIN)/python -m tests.support.surface tests/released/surface.json

# After a change to the dependencies in pyproject.toml. Needs uv.
LOCK := uv pip compile --quiet --generate-hashes --no-header --no-annotate
FOR_ALL := --universal --python-version 3.11
FOR_IMAGE := --python-version 3.13 --python-platform x86_64-manylinux_2_40 --constraint requirements/dev.txt
lock:
	$(LOCK) $(FOR_ALL) pyproject.toml --extra appliance --extra postgres --group build --group image --group dev -o requirements/dev.txt
	$(LOCK) $(FOR_ALL) --group build --constraint requirements/dev.txt -o requirements/build.txt
	$(LOCK) --universal --python-version 3.12 --group witness --constraint requirements/dev.txt \
		$(foreach name,cffi cryptography pycparser,--no-emit-package $(name)) -o requirements/witness.txt
	$(LOCK) $(FOR_IMAGE) pyproject.toml --extra appliance --extra postgres -o requirements/image.txt
	$(LOCK) $(FOR_IMAGE) --group build -o requirements/image-build.txt
	$(LOCK) $(FOR_ALL) --group bench-tenuo -o requirements/bench-tenuo.txt
	$(LOCK) $(FOR_ALL) --group bench-cmcp -o requirements/bench-cmcp.txt
	$(LOCK) --universal --python-version 3.12 --group pyscitt -o requirements/pyscitt.txt
	$(LOCK) $(FOR_ALL) --group mcp-git -o requirements/mcp-git.txt
	$(LOCK) $(FOR_ALL) --group mcp-langchain -o requirements/mcp-langchain.txt
	$(LOCK) $(FOR_ALL) --group mcp-old-sdk -o requirements/mcp-old-sdk.txt
	$(LOCK) --python-version 3.11 --group fuzz -o requirements/fuzz.txt
