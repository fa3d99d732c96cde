# Each target sets up what it needs, in .venv or under .venvs/.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
RLDS := -e '.[rlds,tables,hdf5]' pytest
D3RLPY := -e '.[tables,hdf5]' -r benchmarks/requirements-d3rlpy.txt pytest
BUFFERS := -e '.[tables]' 'torchrl>=0.15,<0.16' 'ray[rllib]>=2.61,<3' msgpack-numpy pytest

.PHONY: demo test test-slow lint docs interop interop-rlds interop-d3rlpy interop-buffers package bench clean

demo: .venv/core.stamp
	$(BIN)/specope demo

test: .venv/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m 'not slow'

test-slow: .venv/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m slow

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site, in build/site, and then every page's snippets.
docs: .venv/dev.stamp .venvs/docs/stamp
	.venvs/docs/bin/mkdocs build --strict
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 tests/docs/snippets.py

# The readers, writers and adapters against packages that cannot share an environment.
interop: interop-rlds interop-d3rlpy interop-buffers

interop-rlds: .venvs/rlds/stamp
	.venvs/rlds/bin/python -m pytest -q tests/interop/rlds tests/ope/test_user_cases.py

interop-d3rlpy: .venvs/d3rlpy/stamp
	.venvs/d3rlpy/bin/python -m pytest -q tests/interop/d3rlpy
	.venvs/d3rlpy/bin/python -m pytest -q tests/benchmarks -k d3rlpy_is

interop-buffers: .venvs/buffers/stamp
	.venvs/buffers/bin/python -m pytest -q tests/interop/torchrl tests/interop/rllib

# The demo from outside the checkout, installed from a wheel and from a git URL.
package: .venv/dev.stamp
	PYTHON=$(PYTHON) TORCH=$(TORCH) bash .ci/package

# Every benchmark, for hours. It resumes. See benchmarks/README.md for ARGS.
bench: .venv/dev.stamp .venvs/d3rlpy/stamp
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv .venvs build dist

# $(call install,FOLDER,PACKAGES): torch goes in first, so that no other package picks its build.
define install
	$(PYTHON) -m venv $(1)
	$(1)/bin/python -m pip install -q '$(TORCH)'
	$(1)/bin/python -m pip install -q $(2)
	touch $@
endef

.venv/core.stamp: pyproject.toml
	$(call install,.venv,-e .)

.venv/dev.stamp: pyproject.toml
	$(call install,.venv,-e '.[dev]')

# The docstrings are read from the source, so the site needs neither specope nor torch.
.venvs/docs/stamp: docs/site/requirements.txt
	$(PYTHON) -m venv .venvs/docs
	.venvs/docs/bin/python -m pip install -q -r $<
	touch $@

.venvs/rlds/stamp: pyproject.toml
	$(call install,.venvs/rlds,$(RLDS))

.venvs/buffers/stamp: pyproject.toml
	$(call install,.venvs/buffers,$(BUFFERS))

.venvs/d3rlpy/stamp: pyproject.toml benchmarks/requirements-d3rlpy.txt
	$(call install,.venvs/d3rlpy,$(D3RLPY))
