# Every target but gpu sets up what it needs in .venv. Choose another torch with TORCH="torch==2.14.1".
PYTHON ?= python3
TORCH ?= torch==2.13.0
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow gpu lint docs benchmarks

demo: $(VENV)/installed-examples
	$(BIN)/python examples/digits.py

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 -m slow

# This one uses the caller's own Python and torch, which need pytest and hypothesis besides.
gpu:
	$(PYTHON) -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch finds no GPU.')"
	$(PYTHON) -m pytest -q -m cuda tests/training/test_cuda.py tests/training/test_device_rules.py

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -c docs . out/site
	cp out/site/README.html out/site/index.html
	@echo "Open out/site/index.html"

benchmarks: $(VENV)/installed-benchmarks
	for name in step_time variants muon transformer quantization accelerator memory time_to_loss against_cooper pde rows editing fairness budgets simple_sets combinations certificates classical sparse batches manifolds scale soak; do \
		$(BIN)/python -m benchmarks.$$name || exit 1; \
	done

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: setup.cfg $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet "$(TORCH)" -e ".[$*]"
	touch $@
