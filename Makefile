# Each target installs what it needs into $(VENV), which it creates with $(PYTHON).
VENV ?= .venv
PYTHON ?= python3
# PINS: further requirements for a new environment, as in PINS="jax==0.10.1 jaxlib==0.10.1".
# ARGS: passed on to pytest, the benchmark or the notebook runner.

RUN := $(VENV)/bin/python

.PHONY: demo test test-slow test-torch bench notebooks lint

demo: $(VENV)/.has-train
	$(RUN) examples/demo.py

test: $(VENV)/.has-test
	$(RUN) -m pytest -n 2 --dist loadgroup -m "not slow" $(ARGS)

# The rest of the tests: each compiles a program of its own, or runs a soak.
test-slow: $(VENV)/.has-test
	$(RUN) -m pytest -n 2 --dist loadgroup -m slow $(ARGS)

# The other targets do not install PyTorch, and leave these tests out without it.
test-torch: $(VENV)/.has-test-torch
	$(RUN) -m pytest -n 2 --dist loadgroup tests/torch tests/test_imports.py \
		"tests/test_docs.py::test_examples_run[torch.md]" $(ARGS)

# Measures every figure of the manual, and writes it there. ARGS=--help lists them.
bench: $(VENV)/.has-bench
	$(RUN) -m benchmarks $(ARGS)

# REFRESH=1 writes the new outputs into the notebooks.
notebooks: $(VENV)/.has-notebooks
	$(RUN) notebooks/run.py $(if $(filter-out 0,$(REFRESH)),--refresh) $(ARGS)

lint: $(VENV)/.has-lint
	$(RUN) -m ruff check .
	$(RUN) -m mypy didiff

$(VENV)/.has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --disable-pip-version-check --editable ".[$*]" $(PINS)
	@touch $@

$(RUN):
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("didiff needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV)
