PYTHON ?= python3
BIN := .venv/bin
# One thread a test process: two processes finish sooner than one with two threads.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: install demo test test-slow test-install test-lowest lint docs bench

install: .venv/installed

# torchcam is a peer in tests and benchmarks. Its dependencies are left out, as it would pull in another torch.
.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	$(BIN)/pip install --quiet --no-deps torchcam==0.5.0
	touch $@

demo: install
	$(BIN)/hippoage demo output=outputs/demo overwrite=true

test: install
	$(PYTEST) -m 'not slow'

test-slow: install
	$(PYTEST) -m slow

test-install: install
	.ci/check-install

# The quick tests with the oldest release of each dependency that pyproject.toml allows. That torch brings 5 GB of CUDA.
test-lowest: install
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile --quiet --resolution lowest-direct --output-file .venv/lowest.txt --upgrade pyproject.toml
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest -c .venv/lowest.txt -e '.[dev]'
	$(BIN)/uv pip install --quiet --python .venv/lowest --no-deps torchcam==0.5.0
	$(subst $(BIN),.venv/lowest/bin,$(PYTEST)) -m 'not slow'

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict

bench: install
	$(BIN)/python benchmarks/run.py $(ONLY)
