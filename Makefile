# Each target builds the virtual environment that it needs, under .venvs/.
# Choose the interpreter with, for example, `make test PYTHON=python3.13`.
PYTHON ?= python3
ROOT := .venvs/$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')

.PHONY: demo test test-slow lint bench clean

demo: $(ROOT)/demo/ready
	@$(<D)/bin/python -m jaxmc

test: $(ROOT)/test/ready
	$(<D)/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

test-slow: $(ROOT)/test/ready
	$(<D)/bin/python -m pytest -m slow -n auto --maxprocesses 4 $(ARGS)

lint: $(ROOT)/lint/ready
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/pyright --pythonpath $(<D)/bin/python

bench: $(ROOT)/benchmarks/ready
	$(<D)/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venvs

# An environment is named after its extra; the demo needs none.
$(ROOT)/%/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxmc needs Python 3.11 or later: pass PYTHON=...")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable '.$(if $(filter demo,$*),,[$*])'
	@touch $@
