# Each target builds the virtual environment that it needs, under .venvs/.
# Choose versions with, for example, `make test PYTHON=python3.13 JAX=0.11.1`.
PYTHON ?= python3
ROOT := .venvs/$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')$(if $(JAX),-jax$(JAX))
UV ?= .venvs/uv/bin/uv
QUICK := tests/engine/test_kernel.py tests/core/test_gsmp.py tests/methods/test_simulate.py \
	tests/methods/test_regenerative.py tests/methods/test_merge.py tests/test_package.py

# Modules are compiled when first imported, not on installing. Without a cache, each import takes seconds.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-slow notebooks lint gpu-check bench clean

demo: $(ROOT)/demo/ready
	@$(<D)/bin/python -m jaxmc

test: $(ROOT)/test/ready
	JAX_COMPILATION_CACHE_DIR="$(abspath $(<D))/programs" JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0 \
		$(<D)/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

test-quick:
	@$(MAKE) --no-print-directory test ARGS="$(QUICK) $(ARGS)"

test-slow: $(ROOT)/test/ready
	$(<D)/bin/python -m pytest -m slow -n auto --maxprocesses 4 $(ARGS)

notebooks: $(ROOT)/notebooks/ready
	$(<D)/bin/python notebooks/run.py $(ARGS)

lint: $(ROOT)/lint/ready
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/pyright --pythonpath $(<D)/bin/python

# It needs Python 3.12 or later on Linux, and no GPU.
gpu-check: $(ROOT)/gpu-check/ready
	$(<D)/bin/python -m benchmarks.gpu.check $(ARGS)

bench: $(ROOT)/benchmarks/ready
	$(<D)/bin/python -m benchmarks $(ARGS)

install-%: $(ROOT)/%/ready
	@:

clean:
	rm -rf .venvs

# uv installs in a third of pip's time. Where it is missing or fails, pip does the work.
.venvs/uv/bin/uv:
	-$(PYTHON) -m pip install --quiet --root-user-action ignore --upgrade --target .venvs/uv uv

# An environment is named after its extra; the demo needs none.
PACKAGES = --editable '.$(if $(filter demo,$*),,[$*])' $(if $(JAX),jax==$(JAX))
$(ROOT)/%/ready: pyproject.toml | $(filter .venvs/uv/%,$(UV))
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxmc needs Python 3.11 or later: pass PYTHON=...")'
	@rm -rf $(@D)/programs
	$(PYTHON) -m venv --without-pip $(@D)
	$(UV) pip install --quiet --python $(@D) $(PACKAGES) || \
		{ $(PYTHON) -m venv $(@D) && $(@D)/bin/python -m pip install --quiet --no-compile $(PACKAGES); }
	@touch $@
