PYTHON ?= python3
BIN := .venv/bin
RUN := outputs/quick/$(shell date +%Y-%m-%d_%H-%M-%S)

.PHONY: run test docs bench

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,docs,cluster,sionna,onnx,zeromq]'
	touch $@

run: .venv/installed
	$(BIN)/python train.py experiment=mtl_hwic trainer=quick output_dir=$(RUN)/train
	$(BIN)/python evaluate.py output_dir=$(RUN)/shipped
	$(BIN)/python evaluate.py checkpoint=$(RUN)/train 'receivers=[mtl_hwic]' output_dir=$(RUN)/yours
	$(BIN)/otsm plot 'inputs=[$(RUN)/shipped,$(RUN)/yours]' output_dir=$(RUN)/both

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=2 --dist=worksteal

docs: .venv/installed
	$(BIN)/sphinx-build --fail-on-warning docs build/docs/html

bench: .venv/installed
	$(BIN)/python -m benchmarks.chains
	$(BIN)/python -m benchmarks.streams
	$(BIN)/python -m benchmarks.run
	$(BIN)/python -m benchmarks.stages
